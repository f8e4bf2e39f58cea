package bench

import (
	"crypto/tls"
	"encoding/json"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/store/monitor"
	"github.com/hookflume/hookflume/internal/webhook/profile"
)

const (
	maxListeners = 10
	// never outlasts the time-out of any attempt.
	never = time.Hour
)

// audience is a set of tenants whose receivers all behave alike. Endpoint i belongs to tenant i / fanOut.
type audience struct {
	name            string
	tenants, fanOut int
	endpoints       []apiclient.Endpoint
	servers         []*httptest.Server
	// batch is its endpoints' setting, as JSON.
	batch    string
	payloads [][]byte
	// profile has the settings of a profile for its endpoints. With kafkaKey, its events go straight to that key's partition.
	profile, kafkaKey string

	behaviour atomic.Pointer[behaviour]
	// ledger is that of the current round of traffic, and rounds counts them.
	ledger atomic.Pointer[ledger]
	rounds int
}

type behaviour struct {
	delay       time.Duration
	failPercent int
}

func (r *rig) newAudience(name string, tenants, fanOut int) *audience {
	a := &audience{name: name, tenants: tenants, fanOut: fanOut, payloads: r.payloads, endpoints: make([]apiclient.Endpoint, tenants*fanOut)}
	a.behaviour.Store(&behaviour{})
	for range min(maxListeners, len(a.endpoints)) {
		server := httptest.NewUnstartedServer(a)
		server.Config.ErrorLog = log.New(io.Discard, "", 0) // a killed deliverer leaves handshakes unfinished
		if r.Workload.HTTPS {
			server.TLS = &tls.Config{Certificates: []tls.Certificate{r.certificate}}
			server.StartTLS()
		} else {
			server.Start()
		}
		a.servers = append(a.servers, server)
		r.onClose(func() error {
			server.CloseClientConnections()
			return server.Config.Close()
		})
	}
	return a
}

func (a *audience) tenant(i int) string { return a.name + "-" + strconv.Itoa(i) }

func (a *audience) url(endpoint int) string {
	return a.servers[endpoint%len(a.servers)].URL + "/" + strconv.Itoa(endpoint)
}

func (a *audience) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var members []struct{ ID string }
	if r.Header.Get("X-Hookflume-Event") == profile.BatchType && json.NewDecoder(r.Body).Decode(&members) != nil {
		return
	}
	if _, err := io.Copy(io.Discard, r.Body); err != nil || r.Header.Get("X-Hookflume-Event") == "webhook.ping" {
		return
	}
	arrived, b := time.Now(), a.behaviour.Load()
	if b.delay > 0 && !monitor.Sleep(r.Context(), b.delay) {
		return
	}
	l := a.ledger.Load()
	if b.failPercent > 0 && r.Header.Get("X-Hookflume-Attempt") == "1" && rand.IntN(100) < b.failPercent {
		w.WriteHeader(http.StatusInternalServerError)
		if l != nil {
			l.failed.Add(1)
		}
		return
	}
	if endpoint, err := strconv.Atoi(r.URL.Path[1:]); err == nil && l != nil {
		if members == nil {
			l.receive(r.Header.Get("X-Hookflume-Event-Id"), endpoint, arrived)
		}
		for _, member := range members {
			l.receive(member.ID, endpoint, arrived)
		}
	}
}
