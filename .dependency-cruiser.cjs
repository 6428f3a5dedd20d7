const rule = (name, from, to) => ({ name, severity: 'error', from, to });

module.exports = {
  forbidden: [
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
