import java.lang.management.ManagementFactory;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.flink.configuration.Configuration;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.JsonNode;
import org.apache.flink.shaded.jackson2.com.fasterxml.jackson.databind.ObjectMapper;
import org.apache.flink.table.api.Schema;
import org.apache.flink.table.api.Table;
import org.apache.flink.table.api.TableDescriptor;
import org.apache.flink.table.api.TableEnvironment;
import org.apache.flink.table.api.TableResult;
import org.apache.flink.table.functions.FunctionContext;
import org.apache.flink.table.functions.ScalarFunction;
import org.apache.flink.types.Row;
import org.apache.flink.types.RowKind;
import org.apache.flink.util.CloseableIterator;

/** Runs one query on a local Flink cluster, and prints its timings, or its final rows, as JSON. */
public class FlinkJob {
  private static final ObjectMapper JSON = new ObjectMapper();

  public static class CountChar extends ScalarFunction {
    public long eval(String text, String character) {
      long count = 0;
      for (int at = text.indexOf(character); at >= 0; at = text.indexOf(character, at + 1)) count++;
      return count;
    }
  }

  /** The file connector has no lookup join, and a regular join would make Flink store every bid. */
  public static class SideLabel extends ScalarFunction {
    private final String path;
    private transient Map<Long, String> labels;

    public SideLabel(String path) {
      this.path = path;
    }

    @Override
    public void open(FunctionContext context) throws Exception {
      labels = new HashMap<>();
      for (String line : Files.readAllLines(Path.of(path))) {
        JsonNode row = JSON.readTree(line);
        labels.put(row.get("slot").asLong(), row.get("label").asText());
      }
    }

    public String eval(Long slot) {
      return labels.get(slot);
    }
  }

  public static void main(String[] args) throws Exception {
    List<Object> answers = new ArrayList<>();
    for (JsonNode job : JSON.readTree(Path.of(args[0]).toFile())) {
      Configuration settings = new Configuration();
      job.get("settings").fields().forEachRemaining(entry -> settings.setString(entry.getKey(), entry.getValue().asText()));
      TableEnvironment tables = TableEnvironment.create(settings);
      tables.createTemporarySystemFunction("count_char", CountChar.class);
      tables.createTemporarySystemFunction("side_label", new SideLabel(job.get("side").asText()));
      for (JsonNode statement : job.get("statements")) tables.executeSql(statement.asText());
      Table query = tables.sqlQuery(job.get("query").asText());
      answers.add(job.has("sinks") ? measure(query, job.get("sinks")) : finalRows(query));
    }
    System.out.println(JSON.writeValueAsString(answers));
    System.exit(0);
  }

  private static Map<String, Object> measure(Table query, JsonNode sinks) throws Exception {
    Schema columns = Schema.newBuilder().fromRowDataType(query.getResolvedSchema().toSinkRowDataType()).build();
    var system = (com.sun.management.OperatingSystemMXBean) ManagementFactory.getOperatingSystemMXBean();
    List<Object> runs = new ArrayList<>();
    for (JsonNode options : sinks) {
      TableDescriptor.Builder sink = TableDescriptor.forConnector(options.get("connector").asText()).schema(columns);
      options.fields().forEachRemaining(entry -> sink.option(entry.getKey(), entry.getValue().asText()));
      // This returns once the query is planned and the cluster has the job.
      TableResult result = query.executeInsert(sink.build());
      long cpuBefore = system.getProcessCpuTime();
      long millis = result.getJobClient().get().getJobExecutionResult().get().getNetRuntime();
      runs.add(Map.of("seconds", millis / 1e3, "cpuSeconds", (system.getProcessCpuTime() - cpuBefore) / 1e9));
    }
    Path status = Path.of("/proc/self/status");
    String peak = Files.exists(status) ? Files.readString(status).replaceAll("(?s).*VmHWM:\\s*(\\d+).*", "$1") : "0";
    return Map.of("runs", runs, "peakBytes", 1024 * Long.parseLong(peak));
  }

  private static List<List<Object>> finalRows(Table query) throws Exception {
    Map<List<Object>, Integer> counts = new HashMap<>();
    try (CloseableIterator<Row> changes = query.execute().collect()) {
      while (changes.hasNext()) {
        Row row = changes.next();
        List<Object> values = new ArrayList<>();
        for (int index = 0; index < row.getArity(); index++) {
          Object value = row.getField(index);
          values.add(value == null || value instanceof Number ? value : value.toString());
        }
        counts.merge(values, row.getKind() == RowKind.INSERT || row.getKind() == RowKind.UPDATE_AFTER ? 1 : -1, Integer::sum);
      }
    }
    List<List<Object>> rows = new ArrayList<>();
    counts.forEach((values, count) -> {
      for (int copy = 0; copy < count; copy++) rows.add(values);
    });
    return rows;
  }
}
