import java.util.Map;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Arguments: brokers, topic, key, and three events. The second goes in a transaction that is aborted. */
public class Produce {
    public static void main(String[] args) throws Exception {
        Map<String, Object> config = Map.of(
            "bootstrap.servers", args[0], "transactional.id", args[1] + ".java", "compression.type", "gzip");
        try (var producer = new KafkaProducer<>(config, new StringSerializer(), new StringSerializer())) {
            producer.initTransactions();
            for (int i = 3; i < 6; i++) {
                producer.beginTransaction();
                producer.send(new ProducerRecord<>(args[1], args[2], args[i])).get();
                if (i == 4) {
                    producer.abortTransaction();
                } else {
                    producer.commitTransaction();
                }
            }
        }
    }
}
