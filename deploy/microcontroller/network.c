/* Saturated nodes on an ideal channel, all on one core. Each sees only its own results.
 * It prints one line of JSON. The frames are those of the second half of the run. */
#include "board.h"
#include "node.h"

#define ALWAYS_MORE 2 /* frames in a queue that is never empty */
#define MEASURED (SLOTS - SLOTS / 2)

static struct kiss_station stations[NODES];
static enum kiss_result results[NODES];
static bool transmits[NODES];
static uint32_t delivered[NODES];

static void print_field(const char *before, uint32_t value)
{
    board_print(before);
    board_print_number(value);
}

static void print_ratio(const char *before, uint64_t dividend, uint64_t divisor)
{
    uint32_t rounded = divisor ? (uint32_t)((10000 * dividend + divisor / 2) / divisor) : 0;
    print_field(before, rounded / 10000);
    board_print(".");
    for (uint32_t digit = 1000; digit; digit /= 10)
        board_print_number(rounded / digit % 10);
}

static void print_sharing(void)
{
    uint64_t frames = 0, squares = 0;
    for (unsigned i = 0; i < NODES; i++) {
        print_field(i ? ", " : "\"delivered\": [", delivered[i]);
        frames += delivered[i];
        squares += (uint64_t)delivered[i] * delivered[i];
    }
    print_ratio("], \"throughput\": ", frames, MEASURED);
    print_ratio(", \"fairness\": ", frames * frames, NODES * squares);
}

/* Whether a known run of instructions is counted as what it is. */
static __attribute__((noinline)) bool counts_exactly(void)
{
    uint32_t before, after;
    __asm__ volatile("ldr %0, [%2]\n .rept 200\n nop\n .endr\n ldr %1, [%2]"
                     : "=&l"(before), "=l"(after)
                     : "l"(&BOARD_TICKS));
    return board_instructions(before, after) == 200;
}

int main(void)
{
    uint64_t instructions = 0;
    uint32_t most = 0;
    for (unsigned i = 0; i < NODES; i++)
        node_start(&stations[i], (uint32_t)SEED * NODES + i);

    for (uint32_t slot = 0; slot < SLOTS; slot++) {
        unsigned senders = 0;
        for (unsigned i = 0; i < NODES; i++) {
            uint32_t before = BOARD_TICKS;
            bool transmit = node_step(&stations[i], results[i], ALWAYS_MORE);
            uint32_t spent = board_instructions(before, BOARD_TICKS);
            instructions += spent;
            most = spent > most ? spent : most;
            senders += transmits[i] = transmit;
        }
        for (unsigned i = 0; i < NODES; i++) {
            if (transmits[i])
                results[i] = senders == 1 ? KISS_ACK : KISS_NO_ACK;
            else
                results[i] = senders == 0 ? KISS_IDLE : senders == 1 ? KISS_SUCCESS : KISS_COLLISION;
            delivered[i] += results[i] == KISS_ACK && slot >= SLOTS / 2;
        }
    }

    uint32_t stack = board_stack_pointer() - board_stack_low();
    if (!counts_exactly()) {
        board_print("SysTick does not count instructions; check CLOCK_MHZ and -icount\n");
        return 1;
    }
    board_print("{");
    print_sharing();
    print_field(", \"state_bytes\": ", sizeof *stations);
    print_field(", \"stack_bytes\": ", stack);
    print_field(", \"mean_instructions\": ", (uint32_t)(instructions / ((uint64_t)SLOTS * NODES)));
    print_field(", \"most_instructions\": ", most);
    board_print("}\n");
    return 0;
}
