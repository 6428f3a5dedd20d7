import { type Failure, QueryFailure } from '../../runtime/query-failure.js';

/** These end a reader for the same reason as its parent. */
const SHARED = ['shutting_down', 'query_dropped', 'interrupted'];

/** Ends a reader that has taken all that a query published before it stopped. */
export class ParentFailure extends QueryFailure {
  constructor({ name, failure }: { readonly name: string; readonly failure?: Failure }) {
    const { code, message } = failure as Failure;
    const isShared = SHARED.includes(code);
    super(isShared ? code : 'parent_failed', isShared ? message : `It reads ${name}, which has failed. ${message}`);
  }
}
