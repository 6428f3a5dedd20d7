const { readdirSync } = require('node:fs');

const rule = (name, from, to) => ({ name, severity: 'error', from, to });

/** For each folder that has several, its own from the bottom up. One imports only those before it, so there is no circle. */
const FLOORS = {
  planner: 'sql logical cost physical online migration sharing',
  'planner/logical': 'rewrites bind',
  'planner/physical': 'schemes merge multi-way',
  runtime:
    'memory batch values expr state aggregates exchange formats checkpoint time inference connectors statistics ' +
    'operators messages tasks handover intake workers engine cluster',
  'runtime/connectors/kafka': 'protocol write',
  'runtime/formats': 'wasm avro',
  'runtime/operators': 'joins multi-joins merge-join over fan-out',
  server:
    'client storage embedded catalog statistics results sinks runs adaptation graphs sharing service reads changes backups ' +
    'statements http cluster library shell cli console',
  'server/console': 'styles editor plan results pages',
};

function floorRules(folder) {
  const own = readdirSync(`${__dirname}/${folder}`, { withFileTypes: true }).filter((entry) => entry.isDirectory());
  const floors = FLOORS[folder]?.split(' ') ?? [];
  const unlisted = own.find(({ name }) => own.length > 1 && !floors.includes(name));
  if (unlisted) throw new Error(`Give ${folder}/${unlisted.name} its place in FLOORS, in .dependency-cruiser.cjs.`);
  const rules = floors.slice(0, -1).map((floor, at) => {
    const above = `^${folder}/(${floors.slice(at + 1).join('|')})/`;
    return rule('no-circle-between-folders', { path: `^${folder}/${floor}/` }, { path: above });
  });
  return [...rules, ...own.flatMap(({ name }) => floorRules(`${folder}/${name}`))];
}

module.exports = {
  forbidden: [
    ...['planner', 'runtime', 'server'].flatMap(floorRules),
    rule('loose-files-are-the-ground-floor', { path: '^(runtime|server)/[^/]+$' }, { path: '^$1/[^/]+/' }),
    rule('planner-stands-alone', { path: '^planner/' }, { path: '^(runtime|server)/' }),
    rule('planner-is-pure', { path: '^planner/' }, { dependencyTypes: ['core'] }),
    rule('runtime-knows-no-server', { path: '^runtime/' }, { path: '^server/' }),
    rule('runtime-takes-only-types', { path: '^runtime/' }, { path: '^planner/', dependencyTypesNot: ['type-only'] }),
    rule('runtime-takes-only-the-plan', { path: '^runtime/' }, { path: '^planner/', pathNot: 'physical/plan\\.ts$' }),
    rule('one-importer-of-the-parser', { pathNot: '^planner/sql/skeleton\\.ts$' }, { path: 'node-sql-parser' }),
    rule(
      'kafkajs-stays-behind-one-interface',
      { pathNot: '^runtime/connectors/kafka/protocol/kafkajs\\.ts$' },
      { path: 'node_modules/kafkajs' },
    ),
    rule('client-stands-alone', { path: '^server/client/' }, { pathNot: '^(server/client|node_modules/ws)/' }),
    rule(
      'console-uses-the-client',
      { path: '^server/console/' },
      { path: '^(runtime|server)/', pathNot: '^server/(client|console)/' },
    ),
    rule('source-uses-no-tests', { path: '^(planner|runtime|server)/' }, { path: '^test/' }),
  ],
  options: { doNotFollow: { path: 'node_modules' }, tsPreCompilationDeps: true },
};
