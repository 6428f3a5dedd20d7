let programs = 0;

/** Generated JavaScript. Whatever a user wrote reaches it only through `constant`, never as source text. */
export class Program {
  private readonly constants: unknown[] = [];

  constant(value: unknown): string {
    const known = typeof value === 'function' ? this.constants.indexOf(value) : -1;
    return `k${known >= 0 ? known : this.constants.push(value) - 1}`;
  }

  /** Runs `body`, and gives what it returns. `name` labels the code in profiles. */
  build<Result>(name: string, body: string): Result {
    const declarations = this.constants.map((_, index) => `const k${index} = constants[${index}];`).join('\n');
    const source = `'use strict';\n${declarations}\n${body}\n//# sourceURL=weir-${name}-${programs++}.js`;
    if (process.env.WEIR_PRINT_CODE) console.error(source);
    return new Function('constants', source)(this.constants) as Result;
  }
}
