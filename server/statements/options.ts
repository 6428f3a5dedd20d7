import { DEFAULT_SETTINGS, type Settings, withSetting } from '../../planner/logical/settings.js';
import { WeirError } from '../weir-error.js';

/** Settings from a request's `options`, the command line or the stored catalog. */
export function settingsFrom(options: Readonly<Record<string, unknown>> = {}): Settings {
  const refuse = (message: string, hint: string): Error => new WeirError(400, 'invalid_option', message, hint);
  return Object.entries(options).reduce(
    (settings, [name, value]) => withSetting(settings, name, value, refuse),
    DEFAULT_SETTINGS,
  );
}
