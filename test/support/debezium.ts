/** A real PostgreSQL, and Debezium's connector for it in Kafka Connect, both on loopback. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fetchJars } from './maven.js';
import { freePort, hasProgram, missingTool, runProgram, temporaryDirectory } from './tools.js';

const POSTGRES = '/usr/lib/postgresql/15/bin';
const [DEBEZIUM, CONNECT] = ['3.4.3.Final', '4.1.1'];

export function canRunDebezium() {
  const can = existsSync(join(POSTGRES, 'postgres')) && hasProgram('mvn', '--version');
  if (!can) missingTool('Debezium', `they need Maven, Java 17, and PostgreSQL 15 in ${POSTGRES}.`);
  return can;
}

/** PostgreSQL refuses to run as root. */
function databaseUser() {
  if (process.getuid() !== 0) return {};
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(runProgram('id', [flag, 'postgres'])));
  return { uid, gid };
}

export async function startPostgres() {
  const [directory, port, user] = [temporaryDirectory(), await freePort(), databaseUser()];
  if (user.uid) chownSync(directory, user.uid, user.gid);
  const run = (program, ...args) =>
    runProgram(join(POSTGRES, program), ['-D', join(directory, 'data'), ...args], { ...user, cwd: directory });
  run('initdb', '--username=weir', '--auth=trust', '--encoding=UTF8', '--locale=C', '--no-sync');
  const settings = [
    'listen_addresses=127.0.0.1',
    `port=${port}`,
    'unix_socket_directories=',
    'wal_level=logical',
    'timezone=UTC',
    'fsync=off',
  ];
  run('pg_ctl', '-w', '-l', join(directory, 'log'), '-o', settings.map((each) => `-c ${each}`).join(' '), 'start');
  const client = ['-XqAt', '-v', 'ON_ERROR_STOP=1', '-h', '127.0.0.1', '-p', String(port), '-U', 'weir', 'postgres'];
  return {
    port,
    sql: (input) => runProgram(join(POSTGRES, 'psql'), client, { input, env: { PGCLIENTENCODING: 'UTF8' } }).trim(),
    stop() {
      run('pg_ctl', '-w', '-m', 'immediate', 'stop');
      rmSync(directory, { recursive: true });
    },
  };
}

/** `connectors` has, for each prefix of topics, the settings that differ from the defaults. */
export async function startConnect(brokers, postgres, connectors) {
  const classPath = fetchJars(`debezium-${DEBEZIUM}`, [
    `org.apache.kafka:connect-runtime:${CONNECT}`,
    `io.debezium:debezium-connector-postgres:${DEBEZIUM}`,
  ]);
  const directory = temporaryDirectory();
  const file = (name, settings) => {
    const lines = Object.entries(settings).map(([key, value]) => `${key}=${value}\n`);
    writeFileSync(join(directory, name), lines.join(''));
    return join(directory, name);
  };
  const worker = file('worker.properties', {
    'bootstrap.servers': brokers,
    listeners: `http://127.0.0.1:${await freePort()}`,
    'key.converter': 'org.apache.kafka.connect.json.JsonConverter',
    'value.converter': 'org.apache.kafka.connect.json.JsonConverter',
    'offset.storage.file.filename': join(directory, 'offsets'),
    'plugin.discovery': 'service_load',
  });
  const files = Object.entries(connectors).map(([prefix, settings], index) =>
    file(`${index}.properties`, {
      name: prefix,
      'connector.class': 'io.debezium.connector.postgresql.PostgresConnector',
      'plugin.name': 'pgoutput',
      'database.hostname': '127.0.0.1',
      'database.port': postgres.port,
      'database.user': 'weir',
      'database.dbname': 'postgres',
      'topic.prefix': prefix,
      'slot.name': `slot_${index}`,
      'publication.name': `publication_${index}`,
      ...settings,
    }),
  );
  const output = join(directory, 'output.txt');
  const log = openSync(output, 'w');
  const java = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-Xmx512m', '-cp', classPath];
  const connect = spawn('java', [...java, 'org.apache.kafka.connect.cli.ConnectStandalone', worker, ...files], {
    stdio: ['ignore', log, log],
  });
  const exited = once(connect, 'exit');
  return {
    output: () => readFileSync(output, 'utf8'),
    async stop() {
      connect.kill('SIGKILL');
      await exited;
      rmSync(directory, { recursive: true });
    },
  };
}
