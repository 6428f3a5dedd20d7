import type { JSX } from 'preact';
import { useEffect, useRef } from 'preact/hooks';

export function TokenPage({ wasRefused, onToken }: { wasRefused: boolean; onToken(token: string): void }): JSX.Element {
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => input.current?.focus(), []);
  function submit(event: Event): void {
    event.preventDefault();
    onToken(input.current?.value.trim() ?? '');
  }
  return (
    <main class="centred">
      <form class="card token" onSubmit={submit}>
        <h1>This server needs a token</h1>
        <p class="quiet">
          It is the value of WEIR_TOKEN or WEIR_READ_TOKEN where the server runs. It is kept until you close this tab.
        </p>
        <label>
          Token <input ref={input} type="password" autocomplete="off" pattern="\s*[ -~]+\s*" required />
        </label>
        {wasRefused && (
          <p class="bad" role="alert">
            That token is wrong.
          </p>
        )}
        <button type="submit" class="primary">
          Continue
        </button>
      </form>
    </main>
  );
}
