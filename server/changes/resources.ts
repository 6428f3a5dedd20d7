import type { Governed } from '../adaptation/governor.js';
import { checkMethod } from '../adaptation/refusals.js';
import type { Entry } from '../service/entries.js';
import { checkRoom } from '../service/lifecycle.js';
import type { Resolution } from './resolution.js';

export async function checkResources({ service, steps, draft: { dropped } }: Resolution): Promise<void> {
  const { governor, options } = service;
  const isQuery = (entry: Entry | undefined): boolean => entry?.kind === 'query';
  checkRoom(
    service,
    steps.filter(({ created, ousted }) => created && !isQuery(ousted)).length - dropped.filter(isQuery).length,
  );
  const admitted: Governed[] = [];
  try {
    for (const { subject, planned } of options.isScript ? [] : steps.flatMap(({ query }) => query ?? [])) {
      const { plan } = planned;
      await checkMethod(service, subject, plan);
      const { demand } = await governor.admit(subject, plan);
      admitted.push({
        subject,
        plan,
        isOver: false,
        stats: async () => [],
        tune: () => undefined,
        tidy: () => undefined,
      });
      governor.add(admitted[admitted.length - 1], demand);
    }
  } finally {
    for (const each of admitted) governor.remove(each);
  }
}
