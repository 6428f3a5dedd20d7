import type { JSX } from 'preact';
import { compact } from '../figures.js';

interface Props<Name extends string> {
  readonly names: readonly Name[];
  readonly chosen: Name;
  readonly badges: Partial<Record<Name, number>>;
  onChoose(name: Name): void;
}

export function Tabs<Name extends string>({ names, chosen, badges, onChoose }: Props<Name>): JSX.Element {
  function move({ key, currentTarget }: KeyboardEvent): void {
    const step = { ArrowLeft: names.length - 1, ArrowRight: 1 }[key];
    if (!step) return;
    const index = (names.indexOf(chosen) + step) % names.length;
    onChoose(names[index]);
    ((currentTarget as HTMLElement).children[index] as HTMLElement).focus();
  }
  return (
    <div role="tablist" onKeyDown={move}>
      {names.map((name) => (
        <button
          type="button"
          role="tab"
          key={name}
          aria-selected={name === chosen}
          tabIndex={name === chosen ? 0 : -1}
          onClick={() => onChoose(name)}
        >
          {name}
          {!!badges[name] && <span class="badge">{compact(badges[name])}</span>}
        </button>
      ))}
    </div>
  );
}
