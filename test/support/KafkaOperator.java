import com.fasterxml.jackson.databind.*;
import java.io.*;
import java.nio.charset.StandardCharsets;
import java.util.*;
import java.util.concurrent.Future;
import org.apache.kafka.clients.admin.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.*;
import org.apache.kafka.common.quota.*;
import org.apache.kafka.common.serialization.*;

/**
 * Works a cluster through Kafka's own clients. Each line of input is a JSON array of a number, a command and its
 * arguments, and gets a line with that number and the result. Commands run side by side.
 */
public class KafkaOperator {
  static final ObjectMapper JSON = new ObjectMapper();
  static String brokers;
  static Admin admin;
  static KafkaProducer<String, String> producer;

  public static void main(String[] args) throws Exception {
    brokers = args[0];
    admin = Admin.create(Map.of("bootstrap.servers", brokers, "request.timeout.ms", 5000));
    Map<String, Object> settings = Map.of(
        "bootstrap.servers", brokers, "request.timeout.ms", 5000, "batch.size", 100_000, "max.request.size", 20_000_000,
        "metadata.max.age.ms", 1000);
    producer = new KafkaProducer<>(settings, new StringSerializer(), new StringSerializer());
    var out = new PrintStream(new FileOutputStream(FileDescriptor.out), true, StandardCharsets.UTF_8);
    var in = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
    for (String line; (line = in.readLine()) != null; ) {
      JsonNode call = JSON.readTree(line);
      new Thread(() -> {
        Map<String, Object> answer = new HashMap<>(Map.of("number", call.get(0)));
        try {
          answer.put("result", run(call.get(1).asText(), call.path(2).asText(), call.path(3), call.path(4)));
        } catch (Exception error) {
          answer.put("error", error.toString());
        }
        out.println(JSON.valueToTree(answer));
      }).start();
    }
    System.exit(0);
  }

  static Object run(String command, String topic, JsonNode first, JsonNode second) throws Exception {
    switch (command) {
      case "create" -> {
        Map<Integer, List<Integer>> replicas = new HashMap<>();
        for (JsonNode each : first) replicas.put(replicas.size(), numbers(each));
        Map<String, String> configs = new HashMap<>();
        second.fields().forEachRemaining(each -> configs.put(each.getKey(), each.getValue().asText()));
        admin.createTopics(List.of(new NewTopic(topic, replicas).configs(configs))).all().get();
      }
      case "describe" -> {
        return admin.describeTopics(List.of(topic)).allTopicNames().get().get(topic).partitions().stream()
            .map(each -> Map.of(
                "leader", each.leader() == null ? -1 : each.leader().id(),
                "replicas", each.replicas().stream().map(Node::id).toList(),
                "inSync", each.isr().stream().map(Node::id).toList()))
            .toList();
      }
      case "reassign" -> admin.alterPartitionReassignments(Map.of(
          new TopicPartition(topic, first.asInt()), Optional.of(new NewPartitionReassignment(numbers(second))))).all().get();
      case "elect" -> admin.electLeaders(
          ElectionType.valueOf(second.asText()), Set.of(new TopicPartition(topic, first.asInt()))).partitions().get();
      case "quota" -> {
        var change = new ClientQuotaAlteration.Op(first.asText(), second.isNull() ? null : second.asDouble());
        var client = new ClientQuotaEntity(Map.of(ClientQuotaEntity.CLIENT_ID, topic));
        admin.alterClientQuotas(List.of(new ClientQuotaAlteration(client, List.of(change)))).all().get();
      }
      case "produce" -> produce(topic, first);
      case "open" -> {
        var partitions = producer.partitionsFor(topic).stream().map(each -> new TopicPartition(topic, each.partition())).toList();
        return admin.describeProducers(partitions).all().get().values().stream()
            .flatMap(each -> each.activeProducers().stream())
            .anyMatch(each -> each.currentTransactionStartOffset().isPresent());
      }
      case "consume" -> {
        return consume(topic);
      }
      default -> throw new IllegalArgumentException(command);
    }
    return null;
  }

  static List<Integer> numbers(JsonNode list) {
    List<Integer> numbers = new ArrayList<>();
    for (JsonNode each : list) numbers.add(each.asInt());
    return numbers;
  }

  static void produce(String topic, JsonNode records) throws Exception {
    List<Future<RecordMetadata>> sent = new ArrayList<>();
    for (JsonNode each : records) {
      Integer partition = each.has("partition") ? each.get("partition").asInt() : null;
      sent.add(producer.send(new ProducerRecord<>(topic, partition, each.path("key").textValue(), each.get("value").textValue())));
    }
    for (var each : sent) each.get();
  }

  /** The committed records, with the partition that Kafka's producer would choose for each key. */
  static List<Object> consume(String topic) {
    List<Object> records = new ArrayList<>();
    CommittedRecords.read(brokers, topic, (record, partitions) -> {
      Map<String, Object> shown = new HashMap<>(Map.of("partition", record.partition()));
      shown.put("key", record.key());
      shown.put("value", record.value());
      for (var header : record.headers()) shown.put(header.key(), new String(header.value(), StandardCharsets.UTF_8));
      if (record.key() != null)
        shown.put("home", org.apache.kafka.clients.producer.internals.BuiltInPartitioner.partitionForKey(
            record.key().getBytes(StandardCharsets.UTF_8), partitions));
      records.add(shown);
    });
    return records;
  }
}
