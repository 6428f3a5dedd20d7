/** The options in a statement's WITH (…). */
import { intervalFromText } from '../sql/durations.js';
import { insteadOfOption } from '../sql/other-dialects.js';
import { SqlError } from '../sql/sql-error.js';
import { suggest } from '../sql/suggest.js';
import type { Option } from '../sql/syntax.js';

export function bytesFromText(text: string): number | undefined {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?([kmgt])i?b?$/i.exec(text) ?? [];
  return Number(amount) > 0 ? Number(amount) * 1024 ** ('kmgt'.indexOf(unit.toLowerCase()) + 1) : undefined;
}

export function millisFromText(text: string): number | undefined {
  const interval = intervalFromText(text);
  return interval?.months === 0 && interval.millis >= 0 ? interval.millis : undefined;
}

const LONGEST_PERIOD = 3_600_000;
export const PERIOD_HINT = "Write a length of time from a millisecond to an hour, like '250ms'.";

/** For those who want only the net change of each period. */
export function periodFromText(text: string): number | undefined {
  const millis = millisFromText(text);
  return millis && millis <= LONGEST_PERIOD ? millis : undefined;
}

export function invalid({ name, value, valueAt }: Option, hint: string): SqlError {
  return new SqlError('invalid_option', `Weir cannot use '${value.slice(0, 200)}' for ${name.text}.`, valueAt, hint);
}

export class Options {
  constructor(
    private readonly options: readonly Option[],
    private readonly at: number,
  ) {}

  get(name: string): Option | undefined {
    const [option, again] = this.options.filter((each) => each.name.text.toLowerCase() === name);
    if (again) throw new SqlError('invalid_option', `${name} is given twice.`, again.name.at, 'Remove one.');
    return option;
  }

  required(name: string): Option {
    const option = this.get(name);
    if (!option)
      throw new SqlError(
        'invalid_option',
        `This connector needs a ${name}.`,
        this.at,
        `Add ${name} = '…' inside WITH (…).`,
      );
    return option;
  }

  choice<const Choice extends string>(name: string, choices: readonly Choice[]): Choice | undefined {
    const option = this.get(name);
    const choice = choices.find((each) => each === option?.value.toLowerCase());
    if (option && !choice) throw invalid(option, `Use ${choices.map((each) => `'${each}'`).join(' or ')}.`);
    return choice;
  }

  duration(name: string): number | undefined {
    return this.parsed(name, millisFromText, "Write a length of time, like '5 seconds'.");
  }

  period(name: string): number | undefined {
    return this.parsed(name, periodFromText, PERIOD_HINT);
  }

  size(name: string): number | undefined {
    return this.parsed(name, bytesFromText, "Write a size, like '500MB'.");
  }

  topic(): string {
    const topic = this.required('topic');
    if (/^[\w.-]{1,249}$/.test(topic.value)) return topic.value;
    throw invalid(topic, 'A topic name has letters, digits, dots, dashes and underscores.');
  }

  allowOnly(names: readonly string[], connector: string): void {
    const stray = this.options.find(({ name }) => !names.includes(name.text.toLowerCase()))?.name;
    if (!stray) return;
    const isAddress = /broker|bootstrap/i.test(stray.text);
    const hint = isAddress
      ? 'Give the brokers to the command instead: --brokers host:9092.'
      : (insteadOfOption(stray.text) ?? suggest(stray.text, names));
    throw new SqlError('invalid_option', `The ${connector} connector has no option "${stray.text}".`, stray.at, hint);
  }

  private parsed(name: string, parse: (text: string) => number | undefined, hint: string): number | undefined {
    const option = this.get(name);
    const value = option && parse(option.value);
    if (option && value === undefined) throw invalid(option, hint);
    return value;
  }
}
