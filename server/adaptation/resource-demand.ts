/** What one query will need, as the cost model has it. */

import { isTelling, type SourceStatistics } from '../../planner/cost/statistics.js';
import { isTimeless } from '../../planner/logical/catalog.js';
import { BEST, type Quality } from '../../planner/logical/knobs.js';
import { type Demand, demandOf } from '../../planner/physical/demand.js';
import type { PhysicalPlan, Source } from '../../planner/physical/plan.js';
import { unlessRefused } from '../../planner/sql/sql-error.js';
import { gatherStatistics } from '../statistics/gather.js';
import { type PlanningHost, replanner, type Subject } from './replanning.js';

export class ResourceDemand {
  /** It keeps some whole history, so only what its sources have now can be foreseen. */
  readonly grows: boolean;
  private readonly known = new Map<string, Demand>();

  /** `rates` has the rows a second of the streams that have been measured. */
  constructor(
    private readonly host: PlanningHost,
    private readonly subject: Subject,
    private readonly plan: PhysicalPlan,
    private readonly rates: ReadonlyMap<Source, { readonly rate?: number }>,
  ) {
    this.grows = plan.components.some(({ operators }) =>
      operators.some((operator) => operator.kind === 'retime' && operator.timing.end === 'forever'),
    );
  }

  async at(wanted: Quality): Promise<Demand> {
    const quality = this.plan.knobs ? wanted : BEST;
    const key = `${quality.windows}/${quality.granularities}`;
    const demand = this.known.get(key) ?? (await this.estimate(quality));
    this.known.set(key, demand);
    return demand;
  }

  /** With estimates for the long run. */
  async planAt(quality = BEST): Promise<PhysicalPlan> {
    const { host, subject, plan } = this;
    const statistics = await gatherStatistics(plan.sources, (source) => this.statisticsOf(source));
    const replan = replanner(host, { ...subject, quality }, statistics);
    // A forced strategy need not fit the order that these statistics give.
    return unlessRefused(() => replan({})) ?? plan;
  }

  private async estimate(quality: Quality): Promise<Demand> {
    const { bytes, cores } = demandOf(await this.planAt(quality));
    // What has an end is read as fast as it can be, and takes no lasting share of the processors.
    const isLive = this.plan.sources.some((source) => !isTimeless(source) && source.connector.kind !== 'file');
    return { bytes: this.subject.settings.spill === 'expected' ? 0 : bytes, cores: isLive ? cores : 0 };
  }

  /** With a rate, the estimates are for windows that are full, however little has come so far. */
  private async statisticsOf(source: Source): Promise<SourceStatistics> {
    const { sample, overrides } = await this.host.statisticsOf(source);
    if (this.grows || isTimeless(source) || sample?.isFinite) return { sample, overrides };
    const sampled = isTelling(sample) ? (1000 * sample.rows) / sample.millis : undefined;
    return { sample, overrides: { ...overrides, rate: overrides?.rate ?? this.rates.get(source)?.rate ?? sampled } };
  }
}
