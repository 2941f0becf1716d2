// undici's entry point loads all of fetch and installs a global dispatcher. This module does neither.
declare module "undici/lib/dispatcher/client.js" {
  export { Client as default } from "undici";
}
