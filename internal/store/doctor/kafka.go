package doctor

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"

	"github.com/hookflume/hookflume/internal/store/kafka"
	"github.com/hookflume/hookflume/internal/store/monitor"
)

func (n *notes) kafka(ctx context.Context, s Settings) {
	client, err := kafka.NewClient(s.Kafka, kgo.RequestRetries(2))
	if !n.passes("Kafka", err, "Correct the setting that is named.") {
		return
	}
	defer client.Close()
	cluster, err := kadm.NewClient(client).BrokerMetadata(ctx)
	if err != nil {
		n.add(Fault, "Kafka", kafkaRemedy(err), "%v", err)
		return
	}
	if !n.brokers(ctx, client, cluster.Brokers) {
		return
	}
	n.ownTopics(ctx, client, s.Kafka.Topics(), s.Tiers.RetryTiers)
	for _, name := range s.Sources.SourceTopics {
		n.topic(ctx, client, name, "Create it, or take it out of --source-topics.", kadm.OpRead)
	}
	n.groups(ctx, client, s.Kafka.Topics())
	n.storedWork(ctx, client, s)
}

// kafkaRemedy is for a failure to connect.
func kafkaRemedy(err error) string {
	switch failure, isNetwork := errors.AsType[*net.OpError](err); {
	case errors.Is(err, kafka.ErrIssuerRefused):
		return "Check --kafka-oauth-token-url, the client's ID and secret, its scope, and --kafka-oauth-ca-file."
	case errors.Is(err, kafka.ErrNoCredentials):
		return "Check that this machine can reach the OAuth issuer, or has AWS credentials."
	case errors.Is(err, kerr.UnsupportedSaslMechanism), errors.Is(err, kerr.IllegalSaslState):
		return "Set --kafka-sasl-mechanism to one that this listener offers, or leave it out if the listener has no SASL."
	case errors.Is(err, kerr.SaslAuthenticationFailed):
		return "Check --kafka-user and --kafka-password, or that the brokers accept the token or the IAM role."
	case monitor.Untrusted(err):
		return "Give the brokers' authority in --kafka-ca-file, and call them by a name that their certificates have."
	case errors.As(err, new(tls.RecordHeaderError)):
		return "This listener has no TLS. Use the port of one that has, or leave out --kafka-tls and the certificate files."
	case isNetwork && failure.Op == "remote error":
		return "Give --kafka-cert-file and --kafka-key-file a current certificate that the brokers trust."
	case isNetwork && failure.Op == "dial":
		return "Check --kafka-brokers, and that the brokers are up and no firewall is in the way."
	}
	return "Check that --kafka-brokers names the right listener, and whether that needs --kafka-tls or --kafka-sasl-mechanism."
}

// brokers asks each one at the address that the cluster gives out, and reports whether all answered.
func (n *notes) brokers(ctx context.Context, client *kgo.Client, brokers kadm.BrokerDetails) bool {
	ctx, cancel := context.WithTimeout(ctx, patience/2)
	defer cancel()
	answers, errs := make([]*kmsg.ApiVersionsResponse, len(brokers)), make([]error, len(brokers))
	var asking sync.WaitGroup
	for i, b := range brokers {
		request := kmsg.NewPtrApiVersionsRequest()
		request.ClientSoftwareName, request.ClientSoftwareVersion = "hookflume", "doctor"
		asking.Go(func() { answers[i], errs[i] = request.RequestWith(ctx, client.Broker(int(b.NodeID))) })
	}
	asking.Wait()
	var guesses []string
	for i, b := range brokers {
		check := "Kafka broker " + strconv.Itoa(int(b.NodeID))
		if errs[i] != nil {
			n.add(Fault, check, "Make that address reachable from here, or correct the broker's advertised.listeners.",
				"it does not answer at its advertised address, %s: %v", net.JoinHostPort(b.Host, strconv.Itoa(int(b.Port))), errs[i])
			continue
		}
		const firstWithTopicIDs = 10
		versions := kversion.FromApiVersionsResponse(answers[i])
		if most, _ := versions.LookupMaxKeyVersion(kmsg.Metadata.Int16()); most < firstWithTopicIDs {
			n.add(Warning, check, "Upgrade it to Kafka 2.8 or later, or restart the stages whenever you create a topic again.",
				"it has no topic IDs, so stages cannot tell that a topic was created again, and save no positions")
		}
		guesses = append(guesses, versions.VersionGuess())
	}
	if cmp.Or(errs...) != nil {
		return false
	}
	slices.Sort(guesses)
	n.ok("Kafka", "brokers that answer: %d; protocol: %s", len(brokers), strings.Join(slices.Compact(guesses), ", "))
	return true
}

// groups sends each a heartbeat from no member. That changes nothing, and takes the same right as joining does.
func (n *notes) groups(ctx context.Context, client *kgo.Client, topics kafka.Topics) {
	before := len(*n)
	for _, name := range []string{"fanout", "deliverer", "retrier", "recorder", "dead-letters"} {
		request := kmsg.NewPtrHeartbeatRequest()
		request.Group, request.MemberID = topics.Group(name), "hookflume-doctor"
		response, err := request.RequestWith(ctx, client)
		if err == nil {
			err = kerr.ErrorForCode(response.ErrorCode)
		}
		switch check := "group " + request.Group; {
		case errors.Is(err, kerr.GroupAuthorizationFailed):
			n.add(Fault, check, "Add an ACL that allows Read on the groups with the prefix "+topics.Group(""), "this login may not READ it")
		case err != nil && !errors.Is(err, kerr.UnknownMemberID) && !errors.Is(err, kerr.GroupIDNotFound):
			n.add(Warning, check, "Check that the topic __consumer_offsets has leaders.", "its coordinator does not answer: %v", err)
		}
	}
	if len(*n) == before {
		n.ok("groups", "this login may use them")
	}
}
