/* openCryptoki 3.8 reports its time in a form that PKCS#11 does not allow, and that the cryptoki
 * crate refuses. This hides its clock, and changes nothing else. */
#include <dlfcn.h>
#include <stddef.h>

#define CKF_CLOCK_ON_TOKEN 0x40UL
#define CKR_GENERAL_ERROR 5

struct token { char names[96]; unsigned long flags; };
struct functions {
    char version[2];
    void *before[6];
    unsigned long (*token_info)(unsigned long, struct token *);
    void *after[61];
};

static struct functions *real, own;

static unsigned long token_info(unsigned long slot, struct token *info) {
    unsigned long outcome = real->token_info(slot, info);
    info->flags &= ~CKF_CLOCK_ON_TOKEN;
    return outcome;
}

unsigned long C_GetFunctionList(struct functions **list) {
    void *library = dlopen("libopencryptoki.so.0", RTLD_NOW);
    unsigned long (*get)(struct functions **) = library ? dlsym(library, "C_GetFunctionList") : NULL;
    if (!get || get(&real) != 0)
        return CKR_GENERAL_ERROR;
    own = *real;
    own.token_info = token_info;
    *list = &own;
    return 0;
}
