/** Where in the year a time lies. An ISO year has whole weeks, and its first has the 4th of January. */
import { DAY, dayOf, floorTo } from './timestamps.js';

export const yearOf = (time: number): number => new Date(time).getUTCFullYear();
export const monthOf = (time: number): number => new Date(time).getUTCMonth() + 1;
export const quarterOf = (time: number): number => Math.ceil(monthOf(time) / 3);
export const dayOfMonth = (time: number): number => new Date(time).getUTCDate();
export const dayOfYear = (time: number): number => Math.floor((time - dayOf(yearOf(time), 1, 1)) / DAY) + 1;
/** Sunday is 0. */
export const weekdayOf = (time: number): number => new Date(time).getUTCDay();
/** The epoch was a Thursday. */
export const mondayOf = (time: number): number => floorTo(time + 3 * DAY, 7 * DAY) - 3 * DAY;
export const isoWeekdayOf = (time: number): number => weekdayOf(time) || 7;
export const isoYearOf = (time: number): number => yearOf(mondayOf(time) + 3 * DAY);
export const isoWeekOf = (time: number): number =>
  (mondayOf(time) - mondayOf(dayOf(isoYearOf(time), 1, 4))) / (7 * DAY) + 1;

/** How far into its minute, hour or other `unit` a time is. */
export const within = (time: number, unit: number): number => time - floorTo(time, unit);
