import java.time.Duration;
import java.util.Map;
import java.util.function.ObjIntConsumer;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.TopicPartition;
import org.apache.kafka.common.serialization.StringDeserializer;

/** Reads a topic from its start to its present end, under `read_committed`. */
class CommittedRecords {
  /** `visit` gets each record, and the number of the topic's partitions. */
  static void read(String brokers, String topic, ObjIntConsumer<ConsumerRecord<String, String>> visit) {
    Map<String, Object> settings = Map.of(
        "bootstrap.servers", brokers, "isolation.level", "read_committed", "allow.auto.create.topics", false,
        "fetch.max.wait.ms", 10, "max.partition.fetch.bytes", 8 << 20, "max.poll.records", 10_000, "receive.buffer.bytes", -1);
    try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new StringDeserializer())) {
      var partitions = consumer.partitionsFor(topic).stream().map(each -> new TopicPartition(topic, each.partition())).toList();
      consumer.assign(partitions);
      consumer.seekToBeginning(partitions);
      var ends = consumer.endOffsets(partitions);
      while (partitions.stream().anyMatch(each -> consumer.position(each) < ends.get(each)))
        for (var record : consumer.poll(Duration.ofMillis(50))) visit.accept(record, partitions.size());
    }
  }
}
