/** Comparing Weir's rows with PostgreSQL's. */

/** A row as a list of values. Numbers keep 12 digits, since the two round a quotient at different places. */
export function comparable(row) {
  return Object.values(row).map((value) => {
    if (typeof value === 'number') return Number.isInteger(value) ? value + 0 : Number(value.toPrecision(12));
    return typeof value === 'string' && /^\d{4}-\d\d-\d\dT[\d:.]+$/.test(value)
      ? new Date(`${value}Z`).toISOString()
      : value;
  });
}

export async function answerOf(database, sql) {
  const { rows } = await database.query(`SELECT row_to_json(answer)::text AS json FROM (${sql}) answer`);
  return rows.map(({ json }) => comparable(JSON.parse(json)));
}

export async function loadTable(database, name, columns, rows) {
  await database.exec(`DROP TABLE IF EXISTS ${name}; CREATE TABLE ${name} (${columns})`);
  const json = JSON.stringify(
    rows.map((row) => Object.fromEntries(Object.entries(row).map(([key, value]) => [key.toLowerCase(), value]))),
  );
  await database.query(`INSERT INTO ${name} SELECT * FROM json_populate_recordset(NULL::${name}, $1::text::json)`, [
    json,
  ]);
}

export const inAnyOrder = (rows) => rows.map((row) => JSON.stringify(row)).sort();
