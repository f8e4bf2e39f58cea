package kafka

import (
	"fmt"

	"github.com/twmb/franz-go/pkg/kadm"
)

// Replicas is how many a topic should have, if the cluster has that many brokers.
const Replicas = 3

// FewReplicas describes each of the installation's topics that has fewer replicas than the brokers that are up allow.
// It happens when topics are created while the cluster is starting, since metadata lists only live brokers.
func (t Topics) FewReplicas(cluster kadm.Metadata) (warnings []string) {
	allowed := min(len(cluster.Brokers), Replicas)
	for _, topic := range cluster.Topics.Sorted() {
		if has := topic.Partitions.NumReplicas(); t.Own(topic.Topic) && has > 0 && has < allowed {
			warnings = append(warnings, fmt.Sprintf("topic %s has a replication factor of %d, and the cluster allows %d", topic.Topic, has, allowed))
		}
	}
	return warnings
}

// AddReplicas is the remedy for FewReplicas.
const AddReplicas = "Add replicas with kafka-reassign-partitions, and with three of them set min.insync.replicas=2."
