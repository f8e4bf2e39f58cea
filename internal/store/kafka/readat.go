package kafka

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// ErrNotReadable means that the partition ends just before an offset. Either a new leader has yet to learn that its replicas
// have the record, or the record has been lost.
var ErrNotReadable = errors.New("the partition ends before that offset")

// ReadAt returns the record at an offset and some that follow it, or none if the partition no longer reaches that offset.
// The client must not be a consumer, or this would wait behind its fetches.
func ReadAt(ctx context.Context, client *kgo.Client, p Partition, offset int64) ([]*kgo.Record, error) {
	const metadataAge = time.Second
	lookup := kmsg.NewPtrMetadataRequest()
	lookup.Topics = []kmsg.MetadataRequestTopic{{Topic: &p.Topic}}
	metadata, err := client.RequestCachedMetadata(ctx, lookup, metadataAge)
	if err != nil {
		return nil, err
	}
	for _, topic := range metadata.Topics {
		if err := kerr.ErrorForCode(topic.ErrorCode); err != nil {
			return nil, err
		}
		for _, partition := range topic.Partitions {
			if partition.Partition == p.Number {
				return fetchAt(ctx, client.Broker(int(partition.Leader)), topic.TopicID, p, offset)
			}
		}
	}
	return nil, nil
}

func fetchAt(ctx context.Context, leader *kgo.Broker, topicID [16]byte, p Partition, offset int64) ([]*kgo.Record, error) {
	wanted, request := kmsg.NewFetchRequestTopicPartition(), kmsg.NewPtrFetchRequest()
	wanted.Partition, wanted.FetchOffset, wanted.PartitionMaxBytes = p.Number, offset, MaxBatchBytes
	request.MaxBytes = MaxBatchBytes
	request.Topics = []kmsg.FetchRequestTopic{{Topic: p.Topic, TopicID: topicID, Partitions: []kmsg.FetchRequestTopicPartition{wanted}}}
	response, err := request.RequestWith(ctx, leader)
	if err != nil {
		return nil, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return nil, errors.Join(errors.New("the broker's answer lacks the partition"), kerr.ErrorForCode(response.ErrorCode))
	}
	fetched, _ := kgo.ProcessFetchPartition(kgo.ProcessFetchPartitionOpts{Offset: offset, Topic: p.Topic, Partition: p.Number, KeepControlRecords: true},
		&response.Topics[0].Partitions[0], kgo.DefaultDecompressor(), nil)
	switch {
	case len(fetched.Records) > 0 || errors.Is(fetched.Err, kerr.OffsetOutOfRange):
		return fetched.Records, nil
	case fetched.Err != nil:
		return nil, fetched.Err
	default:
		return nil, fmt.Errorf("%s at offset %d: %w", p, offset, ErrNotReadable)
	}
}
