// Preloaded, this leaves Node's public root certificates out of each TLS context that lists them. No test reaches a
// public server, and parsing them takes longer than all else that a broker or a client does at its start. It only
// narrows what is trusted: every certificate is still verified, against the roots that remain.
const tls = require("node:tls");

const { createSecureContext } = tls;

tls.createSecureContext = (options) => {
  if (!Array.isArray(options?.ca)) return createSecureContext(options);
  const ca = options.ca.filter((certificate) => !tls.rootCertificates.includes(certificate));
  return createSecureContext({ ...options, ca });
};
