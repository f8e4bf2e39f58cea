package e2e_test

import (
	"context"
	"encoding/json"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/IBM/sarama"
	cekafka "github.com/cloudevents/sdk-go/protocol/kafka_sarama/v2"
	"github.com/cloudevents/sdk-go/v2/binding"
	cloudevents "github.com/cloudevents/sdk-go/v2/event"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/local/servers"
	"github.com/hookflume/hookflume/internal/local/testenv"
)

// kcat writes each line as a record of the events topic.
func (p *pipeline) kcat(t *testing.T, lines string, args ...string) {
	t.Helper()
	testenv.Need(t, "kcat")
	cmd := exec.CommandContext(t.Context(), "kcat", slices.Concat(
		[]string{"-P", "-b", strings.Join(p.brokers, ","), "-t", p.topics.Events(), "-X", "partitioner=murmur2_random"}, args)...)
	cmd.Stdin = strings.NewReader(lines + "\n")
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
}

// intact checks that exactly these events came, each with fragileData.
func intact(t *testing.T, h *hook, ids ...string) {
	t.Helper()
	h.await(len(ids))
	h.owner.settle(t)
	inAnyOrder(t, "events", h.eventIDs(), ids...)
	for _, r := range h.requests() {
		equal(t, "the data of "+r.eventID(), string(r.event.Data), fragileData)
		equal(t, "the type of "+r.eventID(), r.event.Type, "upload.completed")
	}
}

func javaWithAnAbortedTransaction(t *testing.T, c *tenant) {
	testenv.NeedApacheKafka(t)
	testenv.Need(t, "javac")
	classpath, err := servers.KafkaClasspath(t.Context(), t.Output())
	must(t, err)
	h := c.listen(settings{}, accept)
	cmd := exec.CommandContext(t.Context(), "java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-cp", classpath, "testdata/Produce.java",
		strings.Join(c.brokers, ","), c.topics.Events(), c.name, c.event("first"), c.event("aborted"), c.event("last"))
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	intact(t, h, "first", "last")

	// An aborted event does not use up its ID.
	c.publish("aborted")
	intact(t, h, "first", "last", "aborted")
}

func librdkafkaWithEveryCodec(t *testing.T, c *tenant) {
	h := c.listen(settings{}, accept)
	var all []string
	for _, codec := range []string{"none", "gzip", "snappy", "lz4", "zstd"} {
		ids := numbered(codec+"-", 10) // one record alone would not shrink, and would go uncompressed
		c.kcat(t, strings.Join(each(ids, c.event), "\n"), "-k", c.name, "-X", "compression.codec="+codec, "-X", "linger.ms=200")
		all = append(all, ids...)
	}
	intact(t, h, all...)

	codecs := map[uint8]bool{}
	for _, r := range c.records(t, c.topics.Events()) {
		if string(r.Key) == c.name {
			codecs[r.Attrs.CompressionType()] = true
		}
	}
	equal(t, "codecs that reached the topic", len(codecs), 5)
}

func librdkafkaWithHeaders(t *testing.T, c *tenant) {
	h := c.listen(settings{}, accept)
	c.kcat(t, fragileData, "-H", "tenant="+c.name, "-H", "type=upload.completed", "-H", "id=in-headers")
	c.kcat(t, fragileData, "-k", c.name, "-H", "Type=upload.completed", "-H", "ID=tenant-in-key")
	intact(t, h, "in-headers", "tenant-in-key")
}

func cloudEventsSDK(t *testing.T, c *tenant) {
	h := c.listen(settings{}, accept)
	config := sarama.NewConfig()
	sender, err := cekafka.NewSender(c.brokers, config, c.topics.Events())
	must(t, err)
	defer sender.Close(t.Context())
	happened := time.Date(2026, 1, 5, 10, 0, 0, 0, time.UTC)
	for mode, ctx := range map[string]context.Context{
		"binary": binding.WithForceBinary(t.Context()), "structured": binding.WithForceStructured(t.Context()),
	} {
		e := cloudevents.New()
		e.SetID(mode)
		e.SetSource("/uploads")
		e.SetType("upload.completed")
		e.SetTime(happened)
		e.SetExtension("tenant", c.name)
		e.SetExtension("traceparent", traceparent)
		e.SetDataContentType(cloudevents.ApplicationJSON)
		e.DataEncoded = []byte(fragileData)
		must(t, sender.Send(ctx, binding.ToMessage(&e)))
	}
	// In structured mode the SDK itself escapes some characters.
	written := map[string]string{"binary": fragileData, "structured": strings.Replace(fragileData, "<&>", `\u003c\u0026\u003e`, 1)}
	for mode, data := range written {
		r := h.awaitEvent(mode)
		equal(t, mode+": the data", string(r.event.Data), data)
		equal(t, mode+": the type", r.event.Type, "upload.completed")
		var body struct {
			CreatedAt time.Time `json:"created_at"`
		}
		must(t, json.Unmarshal(r.body, &body))
		equal(t, r.eventID()+": the time", body.CreatedAt, happened)
		equal(t, r.eventID()+": traceparent", r.header.Get("Traceparent"), traceparent)
	}
}

// produce writes with franz-go, to the events topic and under the tenant's name unless the record says otherwise.
func (c *tenant) produce(records ...*kgo.Record) {
	c.t.Helper()
	for _, r := range records {
		if r.Topic == "" {
			r.Topic = c.topics.Events()
		}
		if r.Key == nil {
			r.Key = []byte(c.name)
		}
	}
	must(c.t, c.kafka.ProduceSync(c.t.Context(), records...).FirstErr())
}

// records reads all that a topic holds now.
func (p *pipeline) records(t *testing.T, topic string) (all []*kgo.Record) {
	t.Helper()
	client, err := kgo.NewClient(kgo.SeedBrokers(p.brokers...), kgo.ConsumeTopics(topic), kgo.KeepControlRecords())
	must(t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	read := map[int32]int64{}
	for partition, end := range p.ends(t, topic)[topic] {
		for read[partition] < end.Offset {
			fetches := client.PollFetches(ctx)
			if err := fetches.Err(); err != nil {
				t.Fatalf("read %s: %v", topic, err)
			}
			for _, r := range fetches.Records() {
				all, read[r.Partition] = append(all, r), r.Offset+1
			}
		}
	}
	return all
}
