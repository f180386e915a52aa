/* What player.c needs on QEMU's mps2-an386, a Cortex-M4: a start, and meters for each call. */

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xE000ED88)
#define TICK_CONTROL REGISTER(0xE000E010)
#define TICK_RELOAD REGISTER(0xE000E014)
#define TICK_VALUE REGISTER(0xE000E018)

enum { TICK_MASK = 0xFFFFFF, PAINT = 0x5AA5C33C, PAINTED_WORDS = 1024 };
/* With -icount shift=10 an instruction takes 1024 ns, and the board's clock ticks every 40 ns. */
enum { INSTRUCTION_NS = 1024, TICK_NS = 40 };

void _start(void);

static void on_reset(void)
{
    COPROCESSOR_ACCESS |= 0xF << 20; /* turns on the floating-point unit */
    TICK_RELOAD = TICK_MASK;
    TICK_CONTROL = 5; /* count the processor's clock, with no interrupt */
    _start();
}

__attribute__((section(".vectors"), used)) static const struct {
    uint32_t stack_top;
    void (*reset)(void);
} vectors = {0x20400000, on_reset};

/* Paint the stack, run the statement, and see how deep the paint is gone. The count of instructions
 * includes the few that make the call and read the clock. */
#define MEASURE(answer, statement)                                                                 \
    do {                                                                                           \
        volatile uint32_t *top;                                                                    \
        __asm__ volatile("mov %0, sp" : "=r"(top));                                                \
        for (int word = 1; word <= PAINTED_WORDS; word++) {                                        \
            top[-word] = PAINT;                                                                    \
        }                                                                                          \
        const uint32_t before = TICK_VALUE;                                                        \
        statement;                                                                                 \
        const uint32_t ticks = (before - TICK_VALUE) & TICK_MASK;                                  \
        int depth = PAINTED_WORDS;                                                                 \
        while (depth && top[-depth] == PAINT) {                                                    \
            depth--;                                                                               \
        }                                                                                          \
        (answer)->instructions = (ticks * TICK_NS + INSTRUCTION_NS / 2) / INSTRUCTION_NS;          \
        (answer)->stack = 4 * (uint32_t)depth;                                                     \
    } while (0)
