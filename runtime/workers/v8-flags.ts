/** The flags with which V8 runs Weir best. They hold for the whole process, so only the program that owns it sets them. */
import { setFlagsFromString } from 'node:v8';

interface Flag {
  readonly text: string;
  /** The versions of V8 that are known to have it. Any other might print an error. */
  readonly versions?: RegExp;
}

const FLAGS: readonly Flag[] = [
  // V8 collects a whole heap each time some 64 MB of buffers have been made, which here is many times a second. State is
  // not on the heap, so one short pause costs a quarter of what marking in steps does.
  { text: '--no-incremental-marking' },
  // Either of these spares compiling code that runs only once for each batch.
  { text: '--interrupt-budget=500000', versions: /^11\.3\./ },
  { text: '--invocation-count-for-turbofan=20000', versions: /^1[23]\./ },
  // With this, what has spilled is freed at once.
  { text: '--expose-gc' },
];

/** Call it before the workers start, and after the imports, since Node's own modules load more slowly afterwards. */
export function tuneV8(): void {
  for (const { text, versions } of FLAGS) if (versions?.test(process.versions.v8) ?? true) setFlagsFromString(text);
}
