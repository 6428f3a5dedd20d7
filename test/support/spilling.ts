import { CAN_SPILL } from '../../runtime/memory/system.js';
import { missingTool } from './tools.js';

if (!CAN_SPILL) missingTool('spilling', 'they need 64-bit Linux.');

export { CAN_SPILL };
