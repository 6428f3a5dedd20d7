/** Why a method cannot take one plan to another. The message completes "The method cannot be used, because …". */
export class Obstacle extends Error {}

export function attempt<Result>(prepare: () => Result): Result | Obstacle {
  try {
    return prepare();
  } catch (error) {
    if (error instanceof Obstacle) return error;
    throw error;
  }
}
