package kafka_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	signer "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/sasl"

	"github.com/hookflume/hookflume/internal/daemon"
	"github.com/hookflume/hookflume/internal/local/testenv"
	"github.com/hookflume/hookflume/internal/store/kafka"
)

// newClient connects to nothing, since it is never asked anything.
func newClient(t *testing.T, change func(*kafka.Settings)) (*kgo.Client, error) {
	t.Helper()
	settings := daemon.Defaults[kafka.Settings]()
	settings.KafkaBrokers = []string{"127.0.0.1:1"}
	change(&settings)
	client, err := kafka.NewClient(settings)
	if err == nil {
		t.Cleanup(client.Close)
	}
	return client, err
}

// greeting is the first message of a login to the broker of that name.
func greeting(t *testing.T, broker string, change func(*kafka.Settings)) (string, error) {
	t.Helper()
	client, err := newClient(t, change)
	if err != nil {
		t.Fatal(err)
	}
	_, message, err := client.OptValue(kgo.SASL).([]sasl.Mechanism)[0].Authenticate(t.Context(), broker)
	return string(message), err
}

// No local broker speaks this mechanism, so the login is compared with what the AWS SDK's own signer makes.
func TestTheLoginToMSKIsSignedWithTheSDKsCredentials(t *testing.T) {
	given := aws.Credentials{AccessKeyID: "AKIDEXAMPLE", SecretAccessKey: "example/secret", SessionToken: "example+token="}
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": given.AccessKeyID, "AWS_SECRET_ACCESS_KEY": given.SecretAccessKey, "AWS_SESSION_TOKEN": given.SessionToken,
		"AWS_EC2_METADATA_DISABLED": "true", "AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull, "AWS_PROFILE": "",
	} {
		t.Setenv(name, value)
	}
	const host = "b-1.example.c2.kafka.eu-west-1.amazonaws.com" // only signed, never dialled
	message, err := greeting(t, host+":9098", func(s *kafka.Settings) { s.KafkaSASLMechanism = "AWS_MSK_IAM" })
	var login map[string]string
	if err != nil || json.Unmarshal([]byte(message), &login) != nil {
		t.Fatalf("got %q, %v", message, err)
	}
	at, _ := time.Parse("20060102T150405Z", login["x-amz-date"])
	query := url.Values{"Action": {"kafka-cluster:Connect"}, "X-Amz-Expires": {login["x-amz-expires"]}}
	request := &http.Request{Method: http.MethodGet, Header: http.Header{}, URL: &url.URL{Scheme: "https", Host: host, Path: "/", RawQuery: query.Encode()}}
	signed, _, err := signer.NewSigner().PresignHTTP(t.Context(), given, request, fmt.Sprintf("%x", sha256.Sum256(nil)), "kafka-cluster", "eu-west-1", at)
	if got := login["x-amz-signature"]; err != nil || got == "" || !strings.Contains(signed, "X-Amz-Signature="+got) {
		t.Errorf("the login %v is not signed as %s is: %v", login, signed, err)
	}
}

func TestATokenIsSharedRenewedAndOutlastsItsIssuer(t *testing.T) {
	t.Parallel()
	var issued, status, lifetime atomic.Int32
	issuer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		if w.WriteHeader(int(status.Load())); status.Load() != http.StatusOK {
			fmt.Fprintf(w, `{"error":"invalid_client","error_description":%q}`, r.FormValue("client_secret"))
			return
		}
		fmt.Fprintf(w, `{"access_token":"%s-%d","expires_in":%d}`, r.FormValue("scope"), issued.Add(1), lifetime.Load())
	}))
	defer issuer.Close()
	login := func(scope string) (string, error) {
		return greeting(t, "", func(s *kafka.Settings) {
			s.KafkaSASLMechanism, s.OAuthSettings = "OAUTHBEARER", kafka.OAuthSettings{
				KafkaOAuthTokenURL: issuer.URL, KafkaOAuthClientID: "id", KafkaOAuthClientSecret: "the-secret", KafkaOAuthScope: scope,
				KafkaOAuthExtensions: "logicalCluster=lkc-1, identityPoolId=pool-2",
			}
		})
	}
	for code, refused := range map[int32]bool{http.StatusUnauthorized: true, http.StatusBadGateway: false} {
		status.Store(code)
		if _, err := login("long"); err == nil || kafka.Refused(err) != refused || strings.Contains(err.Error(), "the-secret") {
			t.Errorf("status %d: got %v, want an error without the secret that counts as a refusal: %t", code, err, refused)
		}
	}

	status.Store(http.StatusOK)
	lifetime.Store(3600)
	for range 2 {
		const want = "n,,\x01auth=Bearer long-1\x01identityPoolId=pool-2\x01logicalCluster=lkc-1\x01\x01"
		if got, err := login("long"); got != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
	lifetime.Store(1)
	testenv.Eventually(t, "a new token", func() bool {
		got, _ := login("short")
		return strings.Contains(got, "short-3")
	})
	status.Store(http.StatusBadGateway)
	if got, err := login("long"); !strings.Contains(got, "long-1") {
		t.Errorf("with the issuer down, got %q, %v", got, err)
	}
}

func TestWrongSettingsAreNamed(t *testing.T) {
	t.Parallel()
	bearer := func(oauth kafka.OAuthSettings) func(*kafka.Settings) {
		return func(s *kafka.Settings) { s.KafkaSASLMechanism, s.OAuthSettings = "oauthbearer", oauth }
	}
	const address = "http://127.0.0.1:1/token"
	for want, change := range map[string]func(*kafka.Settings){
		"AWS_MSK_IAM":                        func(s *kafka.Settings) { s.KafkaSASLMechanism = "GSSAPI" },
		"--kafka-sasl-mechanism OAUTHBEARER": func(s *kafka.Settings) { s.KafkaOAuthTokenURL = address },
		"--kafka-max-request-bytes":          func(s *kafka.Settings) { s.KafkaMaxRequestBytes = 1000 },
		"--kafka-oauth-token-url":            bearer(kafka.OAuthSettings{KafkaOAuthTokenURL: "login.example.com"}),
		"--kafka-oauth-client-secret":        bearer(kafka.OAuthSettings{KafkaOAuthTokenURL: address, KafkaOAuthClientID: "id"}),
		"name=value": bearer(kafka.OAuthSettings{
			KafkaOAuthTokenURL: address, KafkaOAuthClientID: "id", KafkaOAuthClientSecret: "secret", KafkaOAuthExtensions: "lkc-1",
		}),
	} {
		if _, err := newClient(t, change); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a mention of %s", err, want)
		}
	}
}
