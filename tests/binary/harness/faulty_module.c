/* A PKCS#11 module that passes everything on to REAL_MODULE, but fails while a file called "fail" is in the working
 * folder, hangs while one called "hang" is, and notes each login and each C_Initialize in "calls". */
#include <dlfcn.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef unsigned long ulong;
typedef ulong (*call)(ulong, ulong, ulong, ulong);
struct list { unsigned char version[2]; call functions[68]; };

enum { INITIALIZE = 0, LOGIN = 18, SIGN_INIT = 42, DEVICE_ERROR = 0x30 };

static struct list *real, ours;

static void note(const char *line) {
    FILE *calls = fopen("calls", "a");
    fputs(line, calls);
    fclose(calls);
}

static ulong initialize(ulong a, ulong b, ulong c, ulong d) {
    note("initialize\n");
    return real->functions[INITIALIZE](a, b, c, d);
}

static ulong login(ulong a, ulong b, ulong c, ulong d) {
    note("login\n");
    return real->functions[LOGIN](a, b, c, d);
}

static ulong sign_init(ulong a, ulong b, ulong c, ulong d) {
    while (access("hang", F_OK) == 0) usleep(10000);
    return access("fail", F_OK) == 0 ? DEVICE_ERROR : real->functions[SIGN_INIT](a, b, c, d);
}

ulong C_GetFunctionList(struct list **out) {
    ulong (*get)(struct list **) = dlsym(dlopen(getenv("REAL_MODULE"), RTLD_NOW), "C_GetFunctionList");
    ulong result = get(&real);
    ours = *real;
    ours.version[0] = 2;
    ours.version[1] = 40;
    ours.functions[INITIALIZE] = initialize;
    ours.functions[LOGIN] = login;
    ours.functions[SIGN_INIT] = sign_init;
    *out = &ours;
    return result;
}
