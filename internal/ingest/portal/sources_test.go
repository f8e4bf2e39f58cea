package portal_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/stack/stacktest"
)

func TestTheOperatorManagesSources(t *testing.T) {
	t.Parallel()
	in := stacktest.Install(t, nil)
	in.Run(t, "ingest")
	topic := in.Variables["HOOKFLUME_TOPIC_PREFIX"] + ".orders"
	client, err := kgo.NewClient(kgo.SeedBrokers(strings.Split(in.Variables["HOOKFLUME_KAFKA_BROKERS"], ",")...), kgo.DefaultProduceTopic(topic))
	must(t, err)
	defer client.Close()
	_, err = kadm.NewClient(client).CreateTopic(t.Context(), 1, 1, nil, topic)
	must(t, err)
	must(t, client.ProduceSync(t.Context(), kgo.StringRecord(`{"account":"acme","note":"<i>"}`), kgo.StringRecord(`{"other":1}`)).FirstErr())

	const form = "/operator/sources/mapping"
	mapping := []string{"topic", topic, "tenant", "value.account", "type", "'order.paid'", "data", "value.note", "format", "auto"}
	with := func(fields ...string) []string { return slices.Concat(mapping, fields) }
	stranger := enter(t, in.Admin.For("acme"))
	stranger.get(200, "/operator/sources").says("Sign in as the operator")
	stranger.post(200, form, with("action", "save")...).says("Sign in as the operator")

	operator := signIn(t, in.Admin)
	operator.get(200, "/operator/sources").says("No sources yet")
	operator.get(200, form).lacks(`"` + in.Variables["HOOKFLUME_TOPIC_PREFIX"] + `.events"`)
	operator.post(200, form, "topic", topic, "format", "auto").says(`"account": "acme"`).lacks("<i>", "no such key")
	operator.post(400, form, "topic", topic+"-not").says("does not exist")
	operator.post(400, form, with("when", "value.", "action", "save")...).says("When is not valid at line 1", "value.account")
	operator.post(200, form, with("action", "preview")...).says(`"type": "order.paid"`, "no such key: account").lacks("<i>")
	operator.get(404, form+"?topic="+topic)

	operator.post(200, form, with("action", "save")...).says("The source was added", `"type": "order.paid"`)
	operator.post(200, form, with("when", "has(value.account)", "action", "save")...).says("The mapping was replaced", `"when" is false`)
	operator.get(200, "/operator/sources").says(topic, "when has(value.account)")
	operator.post(200, "/operator/sources/delete", "topic", topic).says("The source was deleted", "No sources yet")
}
