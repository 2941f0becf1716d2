// Preloaded into a program, this makes its intervals and its sockets' idle timeouts ten times shorter.
const { Socket } = require("node:net");

const SPEED = 10;

const realSetInterval = globalThis.setInterval;
globalThis.setInterval = (callback, ms, ...args) => realSetInterval(callback, ms / SPEED, ...args);

const realSetTimeout = Socket.prototype.setTimeout;
Socket.prototype.setTimeout = function (ms, callback) {
  return realSetTimeout.call(this, ms / SPEED, callback);
};
