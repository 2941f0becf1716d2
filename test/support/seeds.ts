// Tells the seeded tests how many runs to make.
/** Set by `npm run test:long`, which gives the seeded tests all their runs. */
export const IS_LONG = process.env.LONG_TESTS === "true";
