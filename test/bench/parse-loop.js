// Times JSON.parse on each line of a file. Reading the file and cutting it into strings are not timed.
import { createReadStream } from 'node:fs';

const [path, count] = process.argv.slice(2);
const runs = [];
while (runs.length < Number(count)) {
  let [rest, millis] = ['', 0];
  for await (const text of createReadStream(path, { encoding: 'utf8', highWaterMark: 256 * 1024 })) {
    const lines = (rest + text).split('\n');
    rest = lines.pop();
    const began = performance.now();
    for (const line of lines) JSON.parse(line);
    millis += performance.now() - began;
  }
  runs.push({ seconds: millis / 1000 });
}
console.log(JSON.stringify({ runs }));
