import fc from 'fast-check';
import iconv from 'iconv-lite';
import { expect, test } from 'vitest';
import { openDocument } from '../../runtime/formats/documents.js';
import { FormatError } from '../../runtime/formats/records.js';
import { decode, sourceOf } from '../support/decoding.js';

test('the fast JSON path reads just what the complete one does', async () => {
  const source = sourceOf(
    'i INT, b BIGINT, d DECIMAL(8,2), x DOUBLE, f BOOLEAN, s TEXT, t TIMESTAMP, day DATE, j JSON',
  );
  const numbers = fc.oneof(
    fc.stringMatching(/^-?\d{1,18}(\.\d{1,17})?([eE][+-]?\d{1,3})?$/),
    fc.stringMatching(/^-?[1-9]\d{0,5}(\.\d{0,3})?$/),
  );
  const times = fc.stringMatching(
    /^"[12]\d{3}[-/][01]\d[-/][0-3]\d([T ][0-2]\d:[0-6]\d(:[0-6]\d(\.\d{0,5})?)?(Z|\+01)?)?"$/,
  );
  const escapes = ['\\n', '\\/', '\\u00e9', '\\ud83d\\ude00', '\\ud83d', '\\u0000', '\\x', 'sixteen letters.', '¤'];
  const texts = fc.oneof(
    fc.string({ unit: 'grapheme' }).map((text) => JSON.stringify(text)),
    fc.string({ unit: fc.constantFrom(...escapes), maxLength: 4 }).map((text) => `"${text}"`),
  );
  const anything = fc.oneof(
    numbers,
    times,
    texts,
    numbers.map((number) => `"${number}"`),
    fc.json({ maxDepth: 2 }),
    fc.constantFrom('true', 'false', 'null', 'nul', '"12"', '[1, 2]', '{"a": 1}', '"a\tb"'),
  );
  const fitting = {
    i: numbers,
    b: numbers,
    d: numbers,
    x: numbers,
    f: fc.constantFrom('true', 'false'),
    s: texts,
    t: times,
    DAY: times,
    j: anything,
    other: anything,
  };
  const member = fc.oneof(
    ...Object.entries(fitting).map(([key, value]) =>
      fc
        .tuple(
          fc.constantFrom(':', ': '),
          fc.oneof({ arbitrary: value, weight: 5 }, { arbitrary: anything, weight: 1 }),
        )
        .map((parts) => `"${key}"${parts.join('')}`),
    ),
  );
  const damage = fc.option(fc.tuple(fc.nat(40), fc.constantFrom('', '"', ',', '}', '0', ' ', '\\')), { freq: 2 });
  const line = fc.tuple(fc.array(member, { maxLength: 3 }), damage).map(([members, edit]) => {
    const text = [...`{${members.join(',')}}`];
    return (edit ? text.toSpliced(1 + edit[0], 1, edit[1]) : text).join('');
  });
  let accepted = 0;
  await fc.assert(
    fc.asyncProperty(fc.array(line, { maxLength: 20 }), async (lines) => {
      // The fast path takes no record that starts with a blank.
      const [fast, complete] = await Promise.all(
        ['', ' '].map((blank) => {
          const bytes = Buffer.from(['{}', ...lines].map((each) => `${blank}${each}\n`).join(''));
          // Spoils the UTF-8 of the last ¤.
          if (bytes.includes('¤')) bytes[bytes.lastIndexOf('¤')] = 0xe0;
          return decode(source, bytes);
        }),
      );
      expect(fast).toEqual(complete);
      accepted += fast.rows.length - 1;
    }),
    { seed: 1, numRuns: 2000 },
  );
  expect(accepted).toBeGreaterThan(3000);
});

const COLUMNS = 'ts TIMESTAMP, dep_delay DOUBLE, city TEXT';
const ROWS = [
  [Date.UTC(2024, 2, 1, 13, 5), 1234.5, 'Köln, "Bonn"'],
  [Date.UTC(2024, 2, 2), null, 'Nice'],
];
const CSV = 'ts,dep_delay,city\n2024-03-01T13:05:00Z,1234.5,"Köln, ""Bonn"""\n2024-03-02,,Nice\n';
const OBJECTS = [
  { ts: '2024-03-01 13:05', dep_delay: 1234.5, city: 'Köln, "Bonn"' },
  { CITY: 'Nice', extra: [{ '}': '[' }], Ts: 1709337600000 },
];
const LINES = OBJECTS.map((object) => JSON.stringify(object)).join('\n');

test.each([
  ['csv', 'as it is', CSV],
  ['csv', 'with a byte-order mark and Windows line ends', `\ufeff${CSV.replaceAll('\n', '\r\n')}`],
  ['csv', 'with old Mac line ends', CSV.replaceAll('\n', '\r')],
  ['csv', 'in UTF-16', iconv.encode(CSV, 'utf-16le', { addBOM: true })],
  ['csv', 'in UTF-16 without a mark', iconv.encode(CSV, 'utf-16be')],
  ['csv', 'in a named code page', iconv.encode(CSV, 'windows-1252'), "encoding = 'windows-1252'"],
  ['csv', 'with a title and empty rows', `Delays "by city\n\n${CSV.replace('\n2024-03-02', '\n,,\n\n2024-03-02')}\n`],
  [
    'csv',
    'from a German spreadsheet',
    'sep=;\n City ;Dep Delay;TS;\n"Köln, ""Bonn""";1.234,5;01.03.2024 13:05;\nNice;NULL;02.03.2024;\n',
  ],
  [
    'csv',
    'with tabs and month names',
    'ts\tdep_delay\tcity\nMar 1, 2024 1:05 PM\t1,234.5\t"Köln, ""Bonn"""\n2-Mar-2024\t\tNice',
  ],
  [
    'csv',
    'with a named date format',
    CSV.replace('2024-03-01T13:05:00Z', '1/3/2024 13:05').replace('2024-03-02', '02/03/2024 00:00'),
    "timestamp_format = 'dd/MM/yyyy HH:mm'",
  ],
  [
    'csv',
    'with epoch seconds',
    CSV.replace('2024-03-01T13:05:00Z', '1709298300').replace('2024-03-02', '1709337600.0'),
    "timestamp_format = 'epoch_seconds'",
  ],
  ['json', 'in lines', LINES],
  [
    'json',
    'in lines with blanks and quoted numbers',
    `\ufeff\r\n ${LINES.replace('\n', '\r\n\r\n').replace('1234.5', '"1234.5"')}\r\n`,
  ],
  ['json', 'as an array', JSON.stringify(OBJECTS)],
  [
    'json',
    'as an indented array in UTF-16',
    iconv.encode(JSON.stringify(OBJECTS, null, 2), 'utf-16le', { addBOM: true }),
  ],
  ['json', 'as indented objects', OBJECTS.map((object) => JSON.stringify(object, null, 2)).join('\n')],
])("%s %s gives the clean file's rows", async (format, _, input, option = "on_late = 'count'") => {
  const source = sourceOf(COLUMNS, `format = '${format}', ${option}`);
  expect(await decode(source, input)).toEqual({ rows: ROWS, rejects: [] });
  expect(await decode(source, input, 61)).toEqual({ rows: ROWS, rejects: [] });
});

test.each([
  ['01/03/2024,1,x', 'could have the day or the month first'],
  ['2024-02-30,1,x', 'is not on the calendar'],
  ['2024-03-01,"1,234",x', 'set decimal_separator'],
  ['2024-03-01,1,Paris,Texas', 'it has 4 fields, and the header has 3'],
])('the CSV row %s is set aside with its cause', async (row, cause) => {
  expect(await decode(sourceOf(COLUMNS, "format = 'csv'"), `${CSV}${row}\n`)).toMatchObject({
    rows: ROWS,
    rejects: [{ line: 4, message: expect.stringContaining(cause) }],
  });
});

test.each([
  [iconv.encode(CSV, 'windows-1252'), 'line 2 is not UTF-8'],
  [`${CSV}2024-03-03,1,"open\n`, 'never closed'],
  [Buffer.from([0x1f, 0x8b, 8, 0]), 'gzip'],
])('a CSV file that cannot be read is refused with its cause (case %#)', async (input, cause) => {
  await expect(decode(sourceOf(COLUMNS, "format = 'csv'"), input)).rejects.toThrow(cause);
});

test.each([
  ['x;y\n1.234;0\n2,5;0\n', [1234, 2.5]],
  ['x;y\n1.234;0\n2.5;0\n', [1.234, 2.5]],
  ['x\ty\n1,234\t0\n2,5\t0\n', [1.234, 2.5]],
])("a mark before three digits is read as the file's other numbers show (case %#)", async (input, values) => {
  const { rows } = await decode(sourceOf('x DOUBLE, y INT', "format = 'csv'"), input);
  expect(rows.map(([x]) => x)).toEqual(values);
});

test.each(['csv', 'json'])('any %s gives rows and reasons, or is refused as a whole', async (format) => {
  const source = sourceOf('a INT, b TEXT, c TIMESTAMP, d DECIMAL(5,2)', `format = '${format}'`);
  const pieces = [
    ...',;\t"\n\r\0\\{}[]: ',
    '""',
    '1',
    '1,5',
    '-2.50',
    '1e9',
    'é😀',
    '\ufeff',
    '"a":',
    '"b":',
    '2024-02-30',
    '1 May 2024',
    'null',
  ];
  const input = fc.tuple(
    fc.constantFrom('a,b,c,d\n', 'title\r\nA;B;C;D\r\n', '{"a":1}\n', '[', ''),
    fc.array(fc.constantFrom(...pieces), { maxLength: 60, size: 'max' }),
  );
  const check = ([head, rest], chunkSize) =>
    decode(source, head + rest.join(''), chunkSize).then(
      ({ rows, rejects }) =>
        rows.every((row) => row.length === 4) && rejects.every(({ message }) => message.length > 0),
      (error) => error instanceof FormatError,
    );
  await fc.assert(fc.asyncProperty(input, fc.constantFrom(5, Infinity), check), { seed: 1, numRuns: 5000 });
});

test.for([
  { format: 'json', head: '', line: '{"n": 1}\n' },
  { format: 'csv', head: 'n\n', line: '1\n' },
])('a $format file is closed when reading stops early', async ({ format, head, line }) => {
  let isOpen = true;
  async function* chunks() {
    try {
      yield Buffer.from(head + line.repeat(100_000));
      for (;;) yield Buffer.from(line.repeat(100_000));
    } finally {
      isOpen = false;
    }
  }
  const { records } = openDocument(chunks(), { format }, sourceOf('n INT'), [0]);
  expect((await records.next()).value.size).toBeGreaterThan(0);
  await records.return();
  expect(isOpen).toBe(false);
});
