import java.util.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.serialization.*;

/** Kafka's own Java clients, so that Weir is not tested only against the library that it uses. */
public class KafkaTool {
  public static void main(String[] args) {
    List<String> rest = List.of(args).subList(2, args.length);
    if (args[0].equals("produce")) produce(args[1], rest.get(0), rest.subList(1, rest.size()));
    else for (String topic : rest) consume(args[1], topic);
  }

  /** For each codec, 3,000 records in a transaction that is aborted, and then in one that is committed. */
  static void produce(String brokers, String topic, List<String> codecs) {
    for (String codec : codecs) {
      Map<String, Object> settings = Map.of(
          "bootstrap.servers", brokers, "compression.type", codec, "transactional.id", topic,
          "linger.ms", 50, "batch.size", 200_000);
      try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer())) {
        producer.initTransactions();
        for (boolean commits : List.of(false, true)) {
          producer.beginTransaction();
          for (int n = 1; n <= 3000; n++) {
            String value = "{\"codec\":\"" + (commits ? codec : "aborted") + "\",\"n\":" + n + ",\"text\":\"\u00e9" + "x".repeat(n % 90) + "\"}";
            producer.send(new ProducerRecord<>(topic, "k" + n, value));
          }
          producer.flush();
          if (commits) producer.commitTransaction();
          else producer.abortTransaction();
        }
      }
    }
  }

  /** Prints the committed records, each as a JSON array. Keys and values are JSON already. */
  static void consume(String brokers, String topic) {
    StringBuilder out = new StringBuilder();
    CommittedRecords.read(brokers, topic, (record, partitions) ->
        out.append("[\"" + topic + "\"," + record.key() + "," + record.value() + "]\n"));
    System.out.writeBytes(out.toString().getBytes(java.nio.charset.StandardCharsets.UTF_8));
    System.out.flush();
  }
}
