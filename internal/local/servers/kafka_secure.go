package servers

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
)

const (
	tlsListener       = "TLS"
	mutualTLSListener = "MTLS"
	saslListener      = "SASL"
	saslTLSListener   = "SASLTLS"

	keySetFile = "jwks.json"
)

// SecureKafka describes the listeners that Options.TLS adds. Each list has
// one address per broker.
type SecureKafka struct {
	TLSBrokers       []string // TLS, with no client certificate
	MutualTLSBrokers []string // TLS that demands CertFile
	SASLBrokers      []string // SASL PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512, unencrypted
	SASLTLSBrokers   []string // the same three, over TLS

	CAFile, CertFile, KeyFile string // PEM
	User, Password            string // for every SASL mechanism
}

// StartKafkaWithIssuer is StartKafka with Options.TLS, the authorizer, and OAUTHBEARER on the SASL listeners. They take
// tokens for the issuer "local" and the audience "kafka" that are signed with a key of the JSON Web Key Set. A token's
// subject has only the rights that ACLs give it, and every other login has all.
func StartKafkaWithIssuer(ctx context.Context, opts Options, keySet string) (*Kafka, error) {
	opts.TLS = true
	return startKafka(ctx, opts, keySet)
}

// Secure describes the extra listeners. It means nothing unless Options.TLS was set.
func (k *Kafka) Secure() SecureKafka {
	return SecureKafka{
		TLSBrokers: k.addresses(tlsListener), MutualTLSBrokers: k.addresses(mutualTLSListener),
		SASLBrokers: k.addresses(saslListener), SASLTLSBrokers: k.addresses(saslTLSListener),
		CAFile: k.folder.path("ca.pem"), CertFile: k.folder.path("client.pem"), KeyFile: k.folder.path("client.key"),
		User: account, Password: k.folder.state.Password,
	}
}

func (k *Kafka) writeCertificates() error {
	ca, err := newAuthority()
	if err != nil {
		return err
	}
	broker, err := ca.issue("broker")
	if err != nil {
		return err
	}
	client, err := ca.issue(account)
	if err != nil {
		return err
	}
	secure := k.Secure()
	return errors.Join(
		os.WriteFile(k.folder.path(keySetFile), []byte(k.keySet), 0o600),
		os.WriteFile(secure.CAFile, ca.certPEM, 0o600),
		os.WriteFile(secure.CertFile, client.certPEM, 0o600),
		os.WriteFile(secure.KeyFile, client.keyPEM, 0o600),
		os.WriteFile(k.folder.path("broker.pem"), slices.Concat(broker.keyPEM, broker.certPEM), 0o600))
}

// scramArguments makes the storage tool create the SCRAM user.
func (k *Kafka) scramArguments() []string {
	user := fmt.Sprintf("[name=%s,password=%s]", account, k.folder.state.Password)
	return []string{"--add-scram", "SCRAM-SHA-256=" + user, "--add-scram", "SCRAM-SHA-512=" + user}
}

func (k *Kafka) keySetURL() string {
	return (&url.URL{Scheme: "file", Path: k.folder.path(keySetFile)}).String()
}

func (k *Kafka) secureProperties() string {
	const tls = `listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,TLS:SSL,MTLS:SSL,SASL:SASL_PLAINTEXT,SASLTLS:SASL_SSL
ssl.keystore.type=PEM
ssl.keystore.location=broker.pem
ssl.truststore.type=PEM
ssl.truststore.location=ca.pem
listener.name.mtls.ssl.client.auth=required
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
`
	const sasl = `listener.name.%[1]s.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required user_%[2]s="%[3]s";
listener.name.%[1]s.scram-sha-256.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
listener.name.%[1]s.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
`
	const oauth = `listener.name.%[1]s.sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512,OAUTHBEARER
listener.name.%[1]s.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required;
listener.name.%[1]s.oauthbearer.sasl.server.callback.handler.class=org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallbackHandler
listener.name.%[1]s.oauthbearer.connections.max.reauth.ms=3600000
`
	const authorizer = `sasl.oauthbearer.jwks.endpoint.url=%[1]s
sasl.oauthbearer.expected.audience=kafka
sasl.oauthbearer.expected.issuer=local
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS;User:%[2]s;User:CN=%[2]s
`
	password := k.folder.state.Password
	properties := tls + fmt.Sprintf(sasl, "sasl", account, password) + fmt.Sprintf(sasl, "sasltls", account, password)
	if k.keySet != "" {
		properties += fmt.Sprintf(oauth, "sasl") + fmt.Sprintf(oauth, "sasltls") + fmt.Sprintf(authorizer, k.keySetURL(), account)
	}
	return properties
}
