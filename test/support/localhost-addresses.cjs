// Preloaded, this gives "localhost" the addresses in LOCALHOST_ADDRESSES. With an empty list the name does not resolve.
const dns = require("node:dns");
const { isIP } = require("node:net");

const { lookup } = dns;
const all = process.env.LOCALHOST_ADDRESSES.split(",")
  .filter(Boolean)
  .map((address) => ({ address, family: isIP(address) }));

dns.lookup = (name, options, callback) => {
  if (name !== "localhost") return lookup(name, options, callback);
  setImmediate(() => {
    if (!all.length) callback(Object.assign(new Error("getaddrinfo ENOTFOUND"), { code: "ENOTFOUND" }));
    else if (options.all) callback(null, all);
    else callback(null, all[0].address, all[0].family);
  });
};
