// Bundles the console, and the client for browsers, into dist/web.
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';

const { metafile } = await build({
  entryPoints: { console: 'server/console/main.tsx', client: 'server/client/index.ts' },
  outdir: 'dist/web',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  metafile: true,
  logLevel: 'warning',
});
for (const name of ['console.html', 'icon.svg']) copyFileSync(`server/console/${name}`, `dist/web/${name}`);

const packages = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
);
const notices = [...packages].sort().map((directory) => {
  const file = readdirSync(directory).find((name) => /^licen[cs]e/i.test(name));
  return `${directory.replace(/.*node_modules\//, '')}\n\n${readFileSync(`${directory}/${file}`, 'utf8')}`;
});
writeFileSync('dist/web/licences.txt', notices.join('\n\n'));
