/** The values of a query's elastic windows over time. They decide its results, so each is stored before it takes effect. */

export interface Setting {
  /** It holds for the rows that take effect from this time on. */
  readonly from: number;
  /** One for each knob. */
  readonly values: readonly number[];
}

export class Tuning {
  /** The values so long as there are no settings. */
  best: readonly number[] = [];

  /** In time order. More may be added, but only for times that have not come. */
  constructor(public settings: readonly Setting[] = []) {}

  valueAt(knob: number, time: number): number {
    const { settings } = this;
    let at = settings.length - 1;
    while (at > 0 && settings[at].from > time) at--;
    return (settings[at]?.values ?? this.best)[knob];
  }
}
