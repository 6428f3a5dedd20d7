/** Who may talk to the service. */
import { createHash, timingSafeEqual } from 'node:crypto';
import type { IncomingHttpHeaders } from 'node:http';
import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { unescape as percentDecoded } from 'node:querystring';
import { WeirError } from '../weir-error.js';

export const BEARER_PROTOCOL = 'bearer.';

export interface AccessRules {
  /** The address that the service listens on. */
  readonly host: string;
  readonly token?: string;
  /** Its holder can look and subscribe, but change nothing. */
  readonly readToken?: string;
  /** Further names under which it is reached, such as through a proxy. */
  readonly allowHosts: readonly string[];
  /** Other sites whose pages may use it. */
  readonly allowOrigins?: readonly string[];
}

function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

export function checkBinding({ host, token, readToken }: AccessRules): void {
  if (readToken && (!token || token === readToken))
    throw new WeirError(
      400,
      'token_required',
      'WEIR_READ_TOKEN limits nobody by itself.',
      'Set WEIR_TOKEN as well, to another secret.',
    );
  if (token || isLoopback(host)) return;
  const message = `Listening on ${host} would let anyone who can reach it run queries.`;
  throw new WeirError(
    400,
    'token_required',
    message,
    'Set WEIR_TOKEN to a secret that clients must send, or leave --host at 127.0.0.1.',
  );
}

/** A web page can make a browser send requests to any address, and can point a name of its own at this machine. */
export function checkOrigin({ host = '', origin }: IncomingHttpHeaders, rules: AccessRules): void {
  const name = host
    .toLowerCase()
    .replace(/:\d+$/, '')
    .replace(/^\[(.*)\]$/, '$1');
  const isOwnName =
    !isLoopback(rules.host) && (isIP(name) !== 0 || name === hostname().toLowerCase() || name === rules.host);
  if (!isLoopback(name) && !isOwnName && !rules.allowHosts.includes(name)) {
    throw new WeirError(
      403,
      'unexpected_host',
      'The Host header does not name this server.',
      'If the name is right, start the server with --allow-hosts NAME.',
    );
  }
  if (origin === undefined || rules.allowOrigins?.includes(origin.toLowerCase())) return;
  if (origin.toLowerCase().replace(/^https?:\/\//, '') !== host.toLowerCase()) {
    throw new WeirError(
      403,
      'foreign_origin',
      'Requests from pages of another origin are refused.',
      'If the page is yours, start the server with --allow-origins https://its.host.',
    );
  }
}

export function checkToken(headers: IncomingHttpHeaders, { token, readToken }: AccessRules): 'read' | 'write' {
  if (!token) return 'write';
  const protocols = (headers['sec-websocket-protocol'] ?? '').split(',').map((protocol) => protocol.trim());
  const inProtocol = protocols.find((each) => each.startsWith(BEARER_PROTOCOL))?.slice(BEARER_PROTOCOL.length);
  const offered = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1] ?? inProtocol;
  // A subprotocol cannot hold characters such as = and /, so there they may be percent-encoded.
  const spellings = [offered, inProtocol && percentDecoded(inProtocol)].filter((each) => each !== undefined);
  const digest = (secret: string): Buffer => createHash('sha256').update(secret).digest();
  const isOffered = (secret?: string): boolean =>
    !!secret && spellings.some((spelling) => timingSafeEqual(digest(spelling), digest(secret)));
  if (isOffered(token)) return 'write';
  if (isOffered(readToken)) return 'read';
  throw new WeirError(
    401,
    'unauthorized',
    offered === undefined ? 'This server needs a token.' : 'The token is wrong.',
    'Send the header Authorization: Bearer TOKEN.',
  );
}
