import { createHash } from 'node:crypto';
import { existsSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import { basename, delimiter, join } from 'node:path';
import { kafkaJars } from './kafka-broker.js';
import { cacheDirectory, runProgram } from './tools.js';

/** Compiles a Java program that uses Kafka's clients, once for each version of it. Gives the arguments that `java` runs it by. */
export function kafkaProgram(path) {
  const sources = [path, join(import.meta.dirname, 'CommittedRecords.java')];
  const hash = createHash('sha256');
  for (const source of sources) hash.update(readFileSync(source));
  const classes = join(cacheDirectory('java'), hash.digest('hex'));
  if (!existsSync(classes)) {
    const draft = mkdtempSync(`${classes}-`);
    try {
      runProgram('javac', ['-proc:none', '-cp', kafkaJars(), '-d', draft, ...sources]);
      renameSync(draft, classes);
    } catch (error) {
      rmSync(draft, { recursive: true });
      // Another test may have compiled it meanwhile.
      if (!existsSync(classes)) throw error;
    }
  }
  return ['-cp', kafkaJars() + delimiter + classes, basename(path, '.java')];
}
