package registry

import (
	"encoding/binary"
	"encoding/pem"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rs/zerolog"
	"github.com/twmb/franz-go/pkg/sr"
	"github.com/twmb/franz-go/pkg/sr/srfake"

	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/event"
	"github.com/hookflume/hookflume/internal/webhook/source"
)

// The schemas that every registry here has, by ID.
const (
	lineID = iota + 1
	orderID
	envelopeID
)

func fake(t *testing.T, opts ...srfake.Option) *srfake.Registry {
	f := srfake.New(opts...)
	t.Cleanup(f.Close)
	f.SeedSchema("shop/line", 1, lineID, sr.Schema{Schema: `{"type":"record","name":"Line","fields":[{"name":"n","type":"long"}]}`})
	f.SeedSchema("orders-value", 1, orderID, sr.Schema{
		Schema:     `{"type":"record","name":"Order","fields":[{"name":"line","type":"Line"}]}`,
		References: []sr.SchemaReference{{Name: "Line", Subject: "shop/line", Version: 1}},
	})
	f.SeedSchema("events-value", 1, envelopeID, sr.Schema{
		Schema: `{"type":"record","name":"E","fields":[{"name":"tenant","type":"string"},{"name":"type","type":"string"},{"name":"data","type":"int"}]}`,
	})
	return f
}

func open(t *testing.T, s Settings) *Registry {
	r, err := Open(s, monitor.New("test", "", zerolog.Nop()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(r.Close)
	return r
}

func framed(id uint32, payload string) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{0}, id), payload...)
}

func readOrder(d source.Reader) error {
	json, _, err := d.Value(&source.Record{Value: framed(orderID, "\x54")}, source.Auto)
	if err == nil && string(json) != `{"line":{"n":42}}` {
		err = errors.New("read " + string(json))
	}
	return err
}

func TestASchemaIsFetchedOnceAndOutlastsAnOutage(t *testing.T) {
	t.Parallel()
	f := fake(t)
	var down atomic.Bool
	var requests atomic.Int32
	f.Intercept(func(w http.ResponseWriter, _ *http.Request) bool {
		if requests.Add(1); !down.Load() {
			return false
		}
		w.WriteHeader(http.StatusBadGateway)
		return true
	})
	r := open(t, Settings{SchemaRegistryURL: []string{f.URL()}})

	down.Store(true)
	if err := readOrder(r.PatientReader(t.Context())); !errors.Is(err, source.ErrWait) {
		t.Fatalf("during an outage: %v", err)
	}
	down.Store(false)
	for err := readOrder(r.Reader()); err != nil; err = readOrder(r.Reader()) {
		if !errors.Is(err, source.ErrWait) {
			t.Fatal(err)
		}
		time.Sleep(10 * time.Millisecond)
	}
	down.Store(true)
	if err := readOrder(r.Reader()); err != nil || requests.Load() != 3 {
		t.Errorf("got %v after %d requests; want one that failed, the schema and its reference", err, requests.Load())
	}
}

func TestOnlyTheRegistrysVerdictBlamesARecord(t *testing.T) {
	t.Parallel()
	f := fake(t)
	reader := open(t, Settings{SchemaRegistryURL: []string{f.URL()}}).PatientReader(t.Context())
	for want, c := range map[string]struct {
		value  []byte
		format source.Format
	}{
		"does not know the schema with the ID 99": {framed(99, "\x54"), source.Auto},
		"the format is protobuf, but schema 2":    {framed(orderID, "\x54"), source.Protobuf},
		"does not fit its avro schema":            {framed(orderID, ""), source.Avro},
	} {
		if _, _, err := reader.Value(&source.Record{Value: c.value}, c.format); err == nil || errors.Is(err, source.ErrWait) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
	for name, answer := range map[string]http.HandlerFunc{
		"a plain 404":     http.NotFound,
		"a login page":    func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("<html>")) },
		"some other JSON": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("{}")) },
		"too much":        func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(make([]byte, 2*maxAnswer)) },
	} {
		server := httptest.NewServer(answer)
		if err := readOrder(open(t, Settings{SchemaRegistryURL: []string{server.URL}}).PatientReader(t.Context())); !errors.Is(err, source.ErrWait) {
			t.Errorf("%s: got %v; want to wait", name, err)
		}
		server.Close()
	}
}

func TestTLSAndLogins(t *testing.T) {
	t.Parallel()
	for header, login := range map[string]func(*Settings){
		"Bearer s3cret":      func(s *Settings) { s.SchemaRegistryToken = "s3cret" },
		"Basic bWU6czNjcmV0": func(s *Settings) { s.SchemaRegistryUser, s.SchemaRegistryPassword = "me", "s3cret" },
		"Basic dXM6czNjcmV0": func(s *Settings) {
			s.SchemaRegistryURL[0] = strings.Replace(s.SchemaRegistryURL[0], "//", "//us:s3cret@", 1)
		},
	} {
		server := httptest.NewTLSServer(fake(t, srfake.WithAuth(header)).Handler())
		t.Cleanup(server.Close)
		s := Settings{SchemaRegistryURL: []string{server.URL}, SchemaRegistryCAFile: filepath.Join(t.TempDir(), "ca.pem")}
		if err := os.WriteFile(s.SchemaRegistryCAFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := readOrder(open(t, s).PatientReader(t.Context())); !errors.Is(err, source.ErrWait) || !strings.Contains(err.Error(), "refused access") {
			t.Errorf("without a login: %v", err)
		}
		login(&s)
		if err := readOrder(open(t, s).PatientReader(t.Context())); err != nil {
			t.Errorf("%s: %v", header, err)
		}
		s.SchemaRegistryCAFile = ""
		if err := readOrder(open(t, s).PatientReader(t.Context())); !errors.Is(err, source.ErrWait) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("with an unknown authority: %v", err)
		}
	}
}

func TestEventsThatNeedNoMapping(t *testing.T) {
	t.Parallel()
	reader := open(t, Settings{SchemaRegistryURL: []string{fake(t).URL()}}).PatientReader(t.Context())
	forms := event.Settings{TypeHeader: "type", TenantHeader: "tenant"}
	header := func(name, value string) event.Header { return event.Header{Key: name, Value: []byte(value)} }
	for want, r := range map[string]source.Record{
		`1`: {Value: framed(envelopeID, "\x08acme\x02a\x02")},
		`2`: {Value: []byte("\x08acme\x02a\x04"), Headers: []event.Header{header("__value_schema_id", string(framed(envelopeID, "")))}},
		`3`: {Value: framed(99, `{"tenant":"acme","type":"a","data":3}`)},
		`{"n":4}`: {Value: framed(lineID, "\x08"), Headers: []event.Header{
			header("ce_specversion", "1.0"), header("ce_tenant", "acme"), header("ce_type", "a"), header("content-type", "application/avro"),
		}},
	} {
		if e, err := reader.Event(&r, forms); err != nil || e.Tenant != "acme" || string(e.Data) != want {
			t.Errorf("got %+v, %v; want the data %s", e, err, want)
		}
	}
}
