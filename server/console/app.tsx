import type { JSX } from 'preact';
import { useEffect, useMemo, useState } from 'preact/hooks';
import { Client } from '../client/client.js';
import { linkTo, usePolled, useRoute } from './hooks.js';
import { CatalogPage } from './pages/catalog-page.js';
import { ClusterPage } from './pages/cluster-page.js';
import { EditorPage } from './pages/editor-page.js';
import { QueriesPage } from './pages/queries-page.js';
import { TokenPage } from './pages/token-page.js';

const PAGES = [
  ['', 'Editor'],
  ['catalog', 'Catalog'],
  ['queries', 'Queries'],
  ['cluster', 'Cluster'],
] as const;

function initialTheme(): string {
  return localStorage.getItem('weir-theme') ?? (matchMedia('(prefers-color-scheme: dark)').matches ? 'dark' : 'light');
}

export function App(): JSX.Element {
  const [token, setToken] = useState(sessionStorage.getItem('weir-token') ?? undefined);
  const [theme, setTheme] = useState(initialTheme);
  const client = useMemo(() => new Client({ url: new URL('.', location.href).href, token }), [token]);
  const streams = usePolled(() => client.streams(), [client]);
  const [named = '', item] = useRoute();
  const page = PAGES.some(([path]) => path === named) ? named : '';
  const isLocked = streams.error?.code === 'unauthorized';
  const other = theme === 'dark' ? 'light' : 'dark';
  document.documentElement.dataset.theme = theme;
  useEffect(() => (token ? sessionStorage.setItem('weir-token', token) : undefined), [token]);

  function switchTheme(): void {
    localStorage.setItem('weir-theme', other);
    setTheme(other);
  }

  return (
    <>
      <header>
        <img src="assets/icon.svg" alt="" width="24" height="24" />
        <strong>Weir</strong>
        <nav aria-label="Pages">
          {PAGES.map(([path, title]) => (
            <a key={path} href={linkTo(path)} aria-current={path === page ? 'page' : undefined}>
              {title}
            </a>
          ))}
        </nav>
        <span class="bad grow" role="status">
          {streams.error && !isLocked && 'The server does not answer. Trying again…'}
        </span>
        <button type="button" onClick={switchTheme}>
          Use {other} theme
        </button>
      </header>
      {isLocked && <TokenPage wasRefused={token !== undefined} onToken={setToken} />}
      {!isLocked && streams.value && (
        <>
          {/* It stays mounted, so that its query runs on while another page is looked at. */}
          <EditorPage client={client} streams={streams.value} hidden={page !== ''} />
          {page === 'catalog' && <CatalogPage client={client} streams={streams} chosen={item} />}
          {page === 'cluster' && <ClusterPage client={client} chosen={item} />}
          {page === 'queries' && <QueriesPage client={client} chosen={item} />}
        </>
      )}
    </>
  );
}
