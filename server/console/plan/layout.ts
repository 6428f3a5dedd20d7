/** Places a plan's components, with the sources on the left. */
import { graphlib, layout } from '@dagrejs/dagre';
import type { ComponentStatus } from '../../client/types.js';

export const BOX_WIDTH = 244;

interface Place {
  readonly x: number;
  readonly y: number;
}

export interface Layout {
  readonly width: number;
  readonly height: number;
  /** The top left corner of each. */
  readonly boxes: readonly Place[];
  readonly edges: readonly (Place & { readonly path: string; readonly scheme: string })[];
}

export function layOut(components: readonly ComponentStatus[], heights: readonly number[]): Layout {
  const graph = new graphlib.Graph({ multigraph: true });
  graph.setGraph({ rankdir: 'LR', nodesep: 20, ranksep: 16, marginx: 14, marginy: 14 });
  for (const [index, { id, inputs }] of components.entries()) {
    graph.setNode(String(id), { width: BOX_WIDTH, height: heights[index] });
    for (const [port, { from, scheme }] of inputs.entries())
      graph.setEdge(
        String(from),
        String(id),
        { scheme, width: 7 * scheme.length, height: 16, labelpos: 'c' },
        String(port),
      );
  }
  layout(graph);
  const { width = 0, height = 0 } = graph.graph();
  const boxes = components.map(({ id }, index) => {
    const { x, y } = graph.node(String(id));
    return { x: x - BOX_WIDTH / 2, y: y - heights[index] / 2 };
  });
  const edges = graph.edges().map((each) => {
    const { points, scheme, x, y } = graph.edge(each);
    return { scheme, x, y, path: `M${points.map((point: Place) => `${point.x},${point.y}`).join('L')}` };
  });
  return { width, height, boxes, edges };
}
