/** Why a method cannot take one plan to another. The message completes "The method cannot be used, because …". */
export class Obstacle extends Error {}
