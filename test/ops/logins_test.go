package ops_test

import (
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"
	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/apiclient"
	"github.com/hookflume/hookflume/internal/local/scratch"
	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/stack"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/deadletter"
	"github.com/hookflume/hookflume/internal/store/doctor"
	"github.com/hookflume/hookflume/internal/store/history"
	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/reload"
	"github.com/hookflume/hookflume/internal/store/status"
)

// tokenLife is short, so that brokers make the clients log in again during a test.
const tokenLife = 12 * time.Second

// issuer gives any client that knows the secret a token whose subject is the client's ID.
type issuer struct {
	*httptest.Server
	keySet string
	secret atomic.Pointer[string]
}

func newIssuer(t *testing.T) *issuer {
	t.Helper()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	must(t, err)
	i := &issuer{keySet: fmt.Sprintf(`{"keys":[{"kty":"RSA","kid":"only","use":"sig","alg":"RS256","e":"AQAB","n":%q}]}`,
		base64.RawURLEncoding.EncodeToString(key.N.Bytes()))}
	i.secret.Store(new("first-secret"))
	i.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		id, secret, _ := r.BasicAuth()
		if secret != *i.secret.Load() || r.FormValue("grant_type") != "client_credentials" {
			http.Error(w, `{"error":"invalid_client"}`, http.StatusUnauthorized)
			return
		}
		token := jwt.NewWithClaims(jwt.SigningMethodRS256, jwt.MapClaims{
			"iss": "local", "sub": id, "aud": r.FormValue("audience"), "iat": time.Now().Unix(), "exp": time.Now().Add(tokenLife).Unix() + 1,
		})
		token.Header["kid"] = "only"
		signed, _ := token.SignedString(key) // the broker refuses an empty one
		fmt.Fprintf(w, `{"access_token":%q,"token_type":"Bearer","expires_in":%d}`, signed, int(tokenLife.Seconds()))
	}))
	t.Cleanup(i.Close)
	return i
}

func (i *issuer) as(client string) daemon.Variables {
	return daemon.Variables{
		"HOOKFLUME_KAFKA_SASL_MECHANISM": "OAUTHBEARER", "HOOKFLUME_KAFKA_OAUTH_TOKEN_URL": i.URL, "HOOKFLUME_KAFKA_OAUTH_AUDIENCE": "kafka",
		"HOOKFLUME_KAFKA_OAUTH_CLIENT_ID": client, "HOOKFLUME_KAFKA_OAUTH_CLIENT_SECRET": *i.secret.Load(),
	}
}

// rewrite replaces a file in one step, as Kubernetes does.
func rewrite(t *testing.T, path, text string) {
	t.Helper()
	must(t, os.WriteFile(path+".new", []byte(text), 0o600))
	must(t, os.Rename(path+".new", path))
}

func contents(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return string(text)
}

// testOAuthAndACLs gives logins just the ACLs that docs/kafka.md lists.
func testOAuthAndACLs(t *testing.T, broker *servers.Kafka, tokens *issuer) {
	root := stack.Fresh(broker.Brokers(), testenv.Postgres(t), testenv.ClickHouse(t)).With(daemon.Variables{
		"HOOKFLUME_TOPIC_PREFIX": "least", "HOOKFLUME_PARTITIONS": "1", "HOOKFLUME_RETRY_TIERS": "200ms",
	})
	rootClient, admin, topics := kafkaOf(t, root)
	as := func(client string) daemon.Variables {
		return root.With(tokens.as(client), daemon.Variables{
			"HOOKFLUME_KAFKA_BROKERS": strings.Join(broker.Secure().SASLTLSBrokers, ","), "HOOKFLUME_KAFKA_CA_FILE": broker.Secure().CAFile,
		})
	}
	allow := func(client string, acls *kadm.ACLBuilder, ops ...kadm.ACLOperation) {
		t.Helper()
		results, err := admin.CreateACLs(t.Context(), acls.ResourcePatternType(kadm.ACLPatternPrefixed).Allow("User:"+client).Operations(ops...))
		must(t, err)
		for _, result := range results {
			must(t, result.Err)
		}
	}
	onTopics := func() *kadm.ACLBuilder { return kadm.NewACLs().Topics("least.") }
	allow("migrate", onTopics(), kadm.OpCreate, kadm.OpAlter, kadm.OpAlterConfigs, kadm.OpRead, kadm.OpWrite)
	allow("migrate", kadm.NewACLs().Groups("least."), kadm.OpRead)
	testenv.Eventually(t, "migrate to have its rights", func() bool { return stack.Migrate(t.Context(), as("migrate")) == nil })
	must(t, stack.Migrate(t.Context(), as("migrate").With(daemon.Variables{"HOOKFLUME_PARTITIONS": "2", "HOOKFLUME_TOPIC_RETENTION": "9d"})))

	v := as("stages")
	refuses(t, v, "recorder", "Kafka was refused", "ACLs")
	refuses(t, v.With(daemon.Variables{"HOOKFLUME_KAFKA_OAUTH_CLIENT_SECRET": "not-the-password"}), "recorder", "Kafka was refused", "status 401")
	refuses(t, v.With(daemon.Variables{"HOOKFLUME_KAFKA_OAUTH_AUDIENCE": "another"}), "recorder", "Kafka was refused")
	diagnoses(t, v.With(daemon.Variables{"HOOKFLUME_KAFKA_OAUTH_CLIENT_SECRET": "not-the-password"}), doctor.Fault, "--kafka-oauth-token-url")
	diagnoses(t, v, doctor.Fault, "least.events this login has no rights")
	allow("stages", onTopics(), kadm.OpRead)
	diagnoses(t, v, doctor.Fault, "least.events this login may not WRITE")
	allow("stages", onTopics(), kadm.OpWrite)
	diagnoses(t, v, doctor.Warning, "DescribeConfigs")
	allow("stages", onTopics(), kadm.OpDescribeConfigs)
	allow("stages", kadm.NewACLs().Groups("least."), kadm.OpDescribe)
	diagnoses(t, v, doctor.Fault, "group least.fanout this login may not READ")
	allow("stages", kadm.NewACLs().Groups("least."), kadm.OpRead)
	testenv.Eventually(t, "doctor to find no fault", func() bool { return len(findings(t, v, doctor.Fault)) == 0 })

	// Only a process reads variables from files.
	secretFile := filepath.Join(t.TempDir(), "secret")
	rewrite(t, secretFile, *tokens.secret.Load())
	fromFile := v.With(daemon.Variables{"HOOKFLUME_KAFKA_OAUTH_CLIENT_SECRET_FILE": secretFile})
	delete(fromFile, "HOOKFLUME_KAFKA_OAUTH_CLIENT_SECRET")
	f := processes(t, fromFile)
	must(t, f.StartAll(t.Context(), stack.Names()...))
	api := apiclient.Client{URL: f.Instances("ingest")[0].URL(), Key: v["HOOKFLUME_ADMIN_KEY"]}
	r := receive(t, failsOnce)
	subscribe(t, api, apiclient.NewEndpoint{URL: r.URL})

	rewrite(t, secretFile, "second-secret\n")
	tokens.secret.Store(new("second-secret"))
	v = as("stages")
	for n, expired := 0, time.Now().Add(tokenLife+time.Second); ; n++ {
		id, last := fmt.Sprint("event-", n), time.Now().After(expired)
		_, err := api.Publish(t.Context(), eventNamed(id))
		must(t, err)
		if r.await(t, id, 2); last {
			awaitHistory(t, v, fmt.Sprintf("SELECT count() = 2 FROM attempts WHERE event_id = '%s'", id))
			break
		}
	}
	must(t, rootClient.ProduceSync(t.Context(), &kgo.Record{Topic: topics.Events(), Value: []byte("?")}).FirstErr())
	awaitStatus(t, v, "a dead letter", func(s status.Report) bool { return s.DeadLetters == 1 })
	_, err := deadletter.Discard(t.Context(), parse[kafka.Settings](t, v), deadletter.Selection{})
	must(t, err)
	must(t, f.Crashes())
	must(t, f.Stop())
	for _, instance := range f.All() {
		if text, _ := logOf(t, instance); strings.Contains(text, "AUTHORIZATION") || strings.Contains(text, "-secret") {
			t.Errorf("%s was denied something, or logged a secret:\n%s", instance.Name, text)
		}
	}
}

// testRotatedCertificates gives a stage a client certificate that the broker refuses, and then the right one.
func testRotatedCertificates(t *testing.T, v daemon.Variables, secure servers.SecureKafka) {
	foreign, err := servers.LoopbackCertificates()
	must(t, err)
	dir := t.TempDir()
	cert, key := filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	rewrite(t, cert, foreign.Cert)
	rewrite(t, key, foreign.Key)
	v = v.With(daemon.Variables{
		"HOOKFLUME_KAFKA_BROKERS": strings.Join(secure.MutualTLSBrokers, ","), "HOOKFLUME_KAFKA_CA_FILE": secure.CAFile,
		"HOOKFLUME_KAFKA_CERT_FILE": cert, "HOOKFLUME_KAFKA_KEY_FILE": key,
	})
	diagnoses(t, v, doctor.Fault, "--kafka-cert-file")
	retrier, err := processes(t, v).Launch("retrier")
	must(t, err)
	testenv.Eventually(t, "the broker to refuse the certificate", func() bool { return strings.Contains(contents(t, retrier.LogFile), "tls:") })
	rewrite(t, cert, contents(t, secure.CertFile))
	rewrite(t, key, contents(t, secure.KeyFile))
	must(t, retrier.AwaitReady(t.Context()))
}

func TestARotatedPostgresPasswordIsReadAgain(t *testing.T) {
	t.Parallel()
	owner := daemon.Variables{"HOOKFLUME_POSTGRES_URL": testenv.Postgres(t)}
	pool, user := storeOf(t, owner).Pool(), scratch.Name("test")
	execute := func(statement string) {
		_, err := pool.Exec(t.Context(), statement)
		must(t, err)
	}
	execute("CREATE USER " + user)
	defer execute("DROP USER " + user)
	address, err := url.Parse(owner["HOOKFLUME_POSTGRES_URL"])
	must(t, err)
	path := filepath.Join(t.TempDir(), "url")
	rotate := func(password string) {
		execute("ALTER USER " + user + " PASSWORD '" + password + "'")
		address.User = url.UserPassword(user, password)
		rewrite(t, path, address.String())
	}
	rotate("first")
	fromFile, err := reload.FromFile("HOOKFLUME_POSTGRES_URL", path)
	must(t, err)
	store := storeOf(t, daemon.Variables{"HOOKFLUME_POSTGRES_URL": fromFile})
	must(t, store.Ping(t.Context()))
	rotate("second")
	store.Pool().Reset()
	must(t, store.Ping(t.Context()))
}

func TestARotatedClickHousePasswordIsReadAgain(t *testing.T) {
	t.Parallel()
	right, path := testenv.ClickHouse(t), filepath.Join(t.TempDir(), "url")
	rewrite(t, path, withWrongPassword(t, right))
	fromFile, err := reload.FromFile("HOOKFLUME_CLICKHOUSE_URL", path)
	must(t, err)
	store, err := history.Open(fromFile)
	must(t, err)
	defer store.Close()
	if err := store.Ping(t.Context()); !history.Refused(err) {
		t.Fatalf("with the wrong password: %v", err)
	}
	rewrite(t, path, right)
	must(t, store.Ping(t.Context()))
}
