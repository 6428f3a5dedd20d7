import java.io.BufferedOutputStream;
import java.io.BufferedReader;
import java.io.IOException;
import java.io.PrintStream;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.producer.Callback;
import org.apache.kafka.clients.producer.KafkaProducer;
import org.apache.kafka.clients.producer.ProducerRecord;
import org.apache.kafka.common.serialization.StringSerializer;

/** Fills and reads the benchmark's topics with Kafka's own clients. */
public class TopicTool {
  private static final int BATCH_BYTES = 256 * 1024;

  public static void main(String[] args) throws IOException {
    List<String> rest = List.of(args).subList(2, args.length);
    switch (args[0]) {
      case "load" -> load(args[1], rest.get(0), Path.of(rest.get(1)), rest.subList(2, rest.size()));
      case "count" -> count(args[1], rest.get(0), rest.get(1));
      default -> print(args[1], rest);
    }
  }

  /** Deals a file's lines out to the partitions, and then ends each partition with the `last` lines. */
  static void load(String brokers, String topic, Path file, List<String> last) throws IOException {
    Map<String, Object> settings = Map.of("bootstrap.servers", brokers, "batch.size", BATCH_BYTES, "linger.ms", 1000);
    Callback stopOnError = (written, error) -> {
      if (error == null) return;
      error.printStackTrace();
      Runtime.getRuntime().halt(1);
    };
    try (var producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer());
        BufferedReader lines = Files.newBufferedReader(file)) {
      int partitions = producer.partitionsFor(topic).size();
      int count = 0;
      for (String line = lines.readLine(); line != null; line = lines.readLine())
        producer.send(new ProducerRecord<>(topic, count++ % partitions, null, line), stopOnError);
      for (String line : last)
        for (int partition = 0; partition < partitions; partition++)
          producer.send(new ProducerRecord<>(topic, partition, null, line), stopOnError);
    }
  }

  /** Prints the number of committed records, without those that have this key. */
  static void count(String brokers, String topic, String ignoredKey) {
    long[] count = {0};
    CommittedRecords.read(brokers, topic, (record, partitions) -> count[0] += ignoredKey.equals(record.key()) ? 0 : 1);
    System.out.println(count[0]);
  }

  /** Prints each committed record as a JSON array of its topic, partition, key and value. */
  static void print(String brokers, List<String> topics) {
    PrintStream out = new PrintStream(new BufferedOutputStream(System.out), false, StandardCharsets.UTF_8);
    for (String topic : topics)
      CommittedRecords.read(brokers, topic, (record, partitions) ->
          out.println("[\"" + topic + "\"," + record.partition() + "," + record.key() + "," + record.value() + "]"));
    out.flush();
  }
}
