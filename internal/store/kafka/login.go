package kafka

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"
	"github.com/twmb/franz-go/pkg/sasl"
	mskiam "github.com/twmb/franz-go/pkg/sasl/aws"
	"github.com/twmb/franz-go/pkg/sasl/plain"
	"github.com/twmb/franz-go/pkg/sasl/scram"

	"github.com/hookflume/hookflume/internal/store/reload"
)

const (
	mechanisms   = "PLAIN, SCRAM-SHA-256, SCRAM-SHA-512, OAUTHBEARER or AWS_MSK_IAM"
	iamMechanism = "AWS_MSK_IAM"
	// loginPatience bounds a call to whoever gives out credentials.
	loginPatience = 10 * time.Second
)

// login is nil if the settings name no SASL mechanism. It gets its credentials anew for each connection.
func (s Settings) login() (sasl.Mechanism, error) {
	user := func() string { return reload.Current("HOOKFLUME_KAFKA_USER", s.KafkaUser) }
	password := func() string { return reload.Current("HOOKFLUME_KAFKA_PASSWORD", s.KafkaPassword) }
	scramAuth := func(context.Context) (scram.Auth, error) { return scram.Auth{User: user(), Pass: password()}, nil }
	mechanism := strings.ToUpper(s.KafkaSASLMechanism)
	if s.KafkaOAuthTokenURL != "" && mechanism != "OAUTHBEARER" {
		return nil, errors.New("--kafka-oauth-token-url needs --kafka-sasl-mechanism OAUTHBEARER")
	}
	switch mechanism {
	case "":
		if s.KafkaUser != "" {
			return nil, errors.New("--kafka-user needs --kafka-sasl-mechanism: PLAIN, SCRAM-SHA-256 or SCRAM-SHA-512")
		}
		return nil, nil
	case "PLAIN":
		return plain.Plain(func(context.Context) (plain.Auth, error) { return plain.Auth{User: user(), Pass: password()}, nil }), nil
	case "SCRAM-SHA-256":
		return scram.Sha256(scramAuth), nil
	case "SCRAM-SHA-512":
		return scram.Sha512(scramAuth), nil
	case "OAUTHBEARER":
		return s.bearer()
	case iamMechanism:
		return iam()
	}
	return nil, fmt.Errorf("--kafka-sasl-mechanism %q is not %s", s.KafkaSASLMechanism, mechanisms)
}

// awsConfig is shared so that all clients use one cache of credentials. Loading it reads only variables and files.
var awsConfig = sync.OnceValues(func() (aws.Config, error) { return awsconfig.LoadDefaultConfig(context.Background()) })

func iam() (sasl.Mechanism, error) {
	config, err := awsConfig()
	if err != nil {
		return nil, fmt.Errorf("read the AWS settings for %s: %w", iamMechanism, err)
	}
	return mskiam.ManagedStreamingIAM(func(ctx context.Context) (mskiam.Auth, error) {
		ctx, cancel := context.WithTimeout(ctx, loginPatience)
		defer cancel()
		found, err := config.Credentials.Retrieve(ctx)
		if err != nil {
			return mskiam.Auth{}, loginOutage("AWS", err)
		}
		return mskiam.Auth{AccessKey: found.AccessKeyID, SecretKey: found.SecretAccessKey, SessionToken: found.SessionToken, UserAgent: "hookflume"}, nil
	}), nil
}

// ErrNoCredentials means that whoever gives out the credentials for Kafka cannot be reached, or has failed.
var ErrNoCredentials = errors.New("cannot get credentials")

// loginOutage has the form of a failure to dial, which the client rides out. At any other error it fails the records that it holds.
func loginOutage(from string, err error) error {
	return &net.OpError{Op: "dial", Net: "Kafka", Err: fmt.Errorf("%w from %s: %s", ErrNoCredentials, from, err.Error())}
}
