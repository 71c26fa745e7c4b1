/* Includes the file TEMPLATE for double precision, and for single, where its names begin with "single_". */
#define LANES ((int)(sizeof(Vector) / sizeof(Real)))

#define Real double
#define Vector Four
#define NAMED(name) name
#include TEMPLATE
#undef Real
#undef Vector
#undef NAMED

#define Real float
#define Vector Eight
#define NAMED(name) single_##name
#include TEMPLATE
#undef Real
#undef Vector
#undef NAMED
#undef TEMPLATE
