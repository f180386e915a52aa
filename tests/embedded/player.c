/* Plays recorded calls to the controller pilot.c, as a user's program would.
 *
 * It reads calls.bin and writes answers.bin, on this machine or through an emulator's semihosting.
 * Given a number, it then plays them so many times more, and prints the CPU time of one call.
 */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "pilot.h"

enum { RESET = 1, FAIL = 2, RESTART = 4, DAMAGE = 8 };

#ifdef PILOT_NO_ACTION
typedef int state_t;
typedef int input_t;
#define ACT(c, call, answer) pilot_act(c, (call)->x, &(answer)->u)
#else
typedef float state_t[PILOT_STATES];
typedef float input_t[PILOT_INPUTS];
#define ACT(c, call, answer) pilot_act(c, (call)->x, (answer)->u)
#endif

typedef struct {
    int32_t events;
    float draw;
    float paid;
    uint32_t damaged_word;
    int32_t damage;
    state_t x;
} call_t;

typedef struct {
    int32_t status;
    uint32_t instructions;
    uint32_t stack;
    input_t u;
} answer_t;

#ifdef ON_BOARD
#include "board.h"
#else
#define MEASURE(answer, statement) statement
#endif

static void play(const call_t *calls, answer_t *answers, size_t count)
{
    static pilot_t slots[2];
    pilot_t *c = &slots[0];
    for (size_t i = 0; i < count; i++) {
        const call_t *call = &calls[i];
        if (call->events & RESET) {
            pilot_reset(c, call->draw);
        }
        if (call->events & RESTART) { /* only a copy of the struct survives, and at another place */
            pilot_t *other = &slots[c == &slots[0]];
            memcpy(other, c, sizeof *c);
            pilot_reset(c, 1 - call->draw);
            c = other;
        }
        if (call->events & DAMAGE) {
            memcpy((char *)c + call->damaged_word % (sizeof *c / 4) * 4, &call->damage, 4);
        }
        if (call->events & FAIL) {
            pilot_fail(c);
        }
#ifdef TAKES_PAID
        pilot_paid(c, call->paid);
#endif
        MEASURE(&answers[i], answers[i].status = ACT(c, call, &answers[i]));
    }
}

int main(int argc, char **argv)
{
    FILE *in = fopen("calls.bin", "rb");
    FILE *out = fopen("answers.bin", "wb");
    fseek(in, 0, SEEK_END);
    const size_t count = (size_t)ftell(in) / sizeof(call_t);
    call_t *calls = (call_t *)calloc(count, sizeof(call_t));
    answer_t *answers = (answer_t *)calloc(count, sizeof(answer_t));
    rewind(in);
    if (fread(calls, sizeof(call_t), count, in) != count) {
        return 1;
    }
    play(calls, answers, count);
    fwrite(answers, sizeof(answer_t), count, out);

    const int repeats = argc > 1 ? atoi(argv[1]) : 0;
    if (repeats > 0) {
        const clock_t began = clock();
        for (int i = 0; i < repeats; i++) {
            play(calls, answers, count);
        }
        printf("%g\n", (double)(clock() - began) / CLOCKS_PER_SEC / repeats / (double)count);
    }
    free(calls);
    free(answers);
    return fclose(in) | fclose(out);
}
