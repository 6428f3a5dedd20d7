/** Where a window that closes does something else than its writer may expect. */
import { inputsOf, nodesOf, type Plan } from './plan.js';
import { isConstant, isEvents } from './properties.js';

const READ_AT_THE_END =
  "The rows of a TUMBLE, HOP, CUMULATE or SESSION are events at their window's end, so they are joined with the table as it is then. To join as of each event, do it inside: TUMBLE((SELECT … FROM s JOIN t ON …), ts, …).";
const EACH_STEP =
  'CUMULATE gives each row once for each step, and here they are all taken together. Group by window_end too.';
const ONLY_FINAL =
  'EMIT CHANGES gives each window one final row, when it closes. For a row that is updated with each event, write EMIT UPDATES.';

export function windowWarnings(plan: Plan, emitsChanges = false): string[] {
  const nodes = nodesOf(plan);
  const changes = (side: Plan): boolean => !isEvents(side) && !isConstant(side) && nodesOf(side).some(readsTable);
  const readsLate = nodes.some((node) => {
    const sides = node.kind === 'join' ? inputsOf(node) : [];
    return sides.some((side, at) => isEvents(side) && hasWindowedRows(side) && changes(sides[1 - at]));
  });
  const mixesSteps = nodes.some(
    (node) =>
      node.kind === 'retime' &&
      node.end === 'forever' &&
      node.before === undefined &&
      nodesOf(node).some(cumulates) &&
      hasWindowedRows(node),
  );
  return [
    ...(readsLate ? [READ_AT_THE_END] : []),
    ...(mixesSteps ? [EACH_STEP] : []),
    ...(emitsChanges && nodes.some(closes) ? [ONLY_FINAL] : []),
  ];
}

function cumulates(node: Plan): boolean {
  return node.kind === 'retime' && node.hop?.grid?.cumulates === true;
}

function readsTable(node: Plan): boolean {
  return node.kind === 'scan' && node.source.kind === 'table';
}

function closes(node: Plan): boolean {
  return node.kind === 'retime' && node.before !== undefined && node.end === 'instant';
}

/** An aggregate's row has no other time than its window's end. */
function hasWindowedRows(node: Plan): boolean {
  return (
    node.kind === 'sessions' || closes(node) || (node.kind !== 'aggregate' && inputsOf(node).some(hasWindowedRows))
  );
}
