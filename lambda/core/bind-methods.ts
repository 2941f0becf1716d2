/** Lets methods be passed around without `this`. Each is looked up when called, so a later spy or patch still applies. */
export function bindMethods<T extends object>(instance: T, names: readonly (keyof T)[]): void {
  for (const name of names) {
    const value = (...args: unknown[]) => Reflect.apply(Object.getPrototypeOf(instance)[name], instance, args);
    Object.defineProperty(instance, name, { value, writable: true, configurable: true });
  }
}
