import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cacheDirectory, runProgram } from './tools.js';

/** Fetches `group:artifact:version` jars and what they depend on from Maven Central, once. Gives a class path. */
export function fetchJars(name, artifacts) {
  const directory = cacheDirectory(name);
  const done = join(directory, 'complete');
  if (!existsSync(done)) {
    const dependencies = artifacts.map((artifact) => {
      const [group, id, version] = artifact.split(':');
      return `<dependency><groupId>${group}</groupId><artifactId>${id}</artifactId><version>${version}</version></dependency>`;
    });
    const project = `<groupId>weir</groupId><artifactId>jars</artifactId><version>1</version><dependencies>${dependencies.join('')}</dependencies>`;
    writeFileSync(join(directory, 'pom.xml'), `<project><modelVersion>4.0.0</modelVersion>${project}</project>`);
    const goal = 'org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies';
    runProgram('mvn', ['-q', '-B', goal, '-DoutputDirectory=jars'], { cwd: directory });
    writeFileSync(done, '');
  }
  return join(directory, 'jars', '*');
}
