/* Preloaded by scaling.py: counts the MPI calls that carry data, and prints rank 0's at the end. */
#include <mpi.h>
#include <stdio.h>

static long reductions, sends, neighbourhoods, others;

#define COUNT(counter, amount, name, parameters, arguments) \
  int MPI_##name parameters { counter += amount; return PMPI_##name arguments; }

COUNT(reductions, 1, Allreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c), (s, r, n, t, o, c))
COUNT(reductions, 1, Iallreduce, (const void *s, void *r, int n, MPI_Datatype t, MPI_Op o, MPI_Comm c, MPI_Request *q), (s, r, n, t, o, c, q))
COUNT(others, 1, Bcast, (void *b, int n, MPI_Datatype t, int root, MPI_Comm c), (b, n, t, root, c))
COUNT(sends, 1, Send, (const void *b, int n, MPI_Datatype t, int to, int tag, MPI_Comm c), (b, n, t, to, tag, c))
COUNT(sends, 1, Isend, (const void *b, int n, MPI_Datatype t, int to, int tag, MPI_Comm c, MPI_Request *q), (b, n, t, to, tag, c, q))
/* Persistent requests come in pairs of a send and a receive. */
static long starts;
COUNT(starts, n, Startall, (int n, MPI_Request *q), (n, q))
COUNT(starts, 1, Start, (MPI_Request *q), (q))
COUNT(neighbourhoods, 1, Ineighbor_alltoallv,
      (const void *s, const int *sn, const int *sd, MPI_Datatype st, void *r, const int *rn, const int *rd, MPI_Datatype rt, MPI_Comm c, MPI_Request *q),
      (s, sn, sd, st, r, rn, rd, rt, c, q))

int MPI_Finalize(void) {
  int rank;
  PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
  if (rank == 0) printf("counted %ld %ld %ld\n", reductions, others, sends + starts / 2 + neighbourhoods);
  fflush(stdout);
  return PMPI_Finalize();
}
