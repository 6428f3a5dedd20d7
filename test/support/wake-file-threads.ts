// A test's process can hang as the command's can, and so does what bin/weir.js does.
import { access } from 'node:fs';

setInterval(() => access('.', () => undefined), 1000).unref();
