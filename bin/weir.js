#!/usr/bin/env node
import { access } from 'node:fs';

// Before version 2.41, glibc can lose the signal that wakes Node's file threads (its bug 25847), and whatever waits for
// a file then hangs. Any further request wakes them. The import comes after this, since it reads files too.
setInterval(() => access('.', () => undefined), 1000).unref();

await import('../dist/programs/weir.js');
