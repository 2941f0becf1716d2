/** Lets methods be passed around without `this`. Each forwards to the prototype, so a later spy or patch still shows. */
export function bindMethods<T extends object>(instance: T, names: readonly (keyof T)[]): void {
  for (const name of names) {
    const method = () => Object.getPrototypeOf(instance)[name];
    const value = new Proxy((...args: unknown[]) => method().apply(instance, args), {
      get: (_, key) => method()[key],
      has: (_, key) => key in method(),
    });
    Object.defineProperty(instance, name, { value, writable: true, configurable: true });
  }
}
