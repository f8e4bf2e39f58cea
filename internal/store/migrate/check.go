package migrate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/hookflume/hookflume/internal/store/doctor"
)

// checkTopics is for topics that somebody else manages. It says how to create those that are missing.
func checkTopics(ctx context.Context, client *kgo.Client, s Settings, existing kadm.TopicDetails, out io.Writer) (err error) {
	absent := map[string]topic{}
	for _, t := range wantedTopics(s, existing) {
		if !existing.Has(t.name) {
			absent["topic "+t.name] = t
		}
	}
	for _, f := range doctor.Topics(ctx, client, s.Kafka.Topics(), s.Tiers.RetryTiers) {
		if t, isAbsent := absent[f.Check]; isAbsent {
			f.Remedy = fmt.Sprintf("Create it with partitions=%d retention.ms=%d", t.partitions, t.retention.Milliseconds())
			for _, name := range slices.Sorted(maps.Keys(t.configs)) {
				f.Remedy += " " + name + "=" + *t.configs[name]
			}
		}
		fmt.Fprintf(out, "%s: %s: %s. %s\n", f.Level, f.Check, f.Message, f.Remedy)
		if f.Level == doctor.Fault {
			err = errors.New("the topics do not fit, and --check-topics changes none: fix the faults that are listed")
		}
	}
	return err
}
