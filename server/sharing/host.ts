import type { Governor } from '../adaptation/governor.js';
import type { SupervisorHost } from '../recovery/supervisor.js';
import type { ServiceOptions } from '../service-options.js';
import type { Turns } from '../turns.js';

/** What sharing needs of the service. */
export interface SharingHost extends SupervisorHost {
  readonly options: ServiceOptions;
  readonly governor: Governor;
  /** No query is added or dropped during a turn. */
  readonly turns: Turns;
}
