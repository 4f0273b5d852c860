// A flat cell, in micrometres, with a nucleus that is cut out and a spot that gets bleached.
//     gmsh -2 cell.geo
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 10, 6};
Disk(2) = {-3.5, 0, 0, 2.8, 2.2};
Disk(3) = {4, 0, 0, 1.5};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanDifference(5) = {Surface{4}; Delete;}{Surface{3};};
BooleanFragments{Surface{5, 3}; Delete;}{}
Physical Surface("cytoplasm") = {5};
Physical Surface("spot") = {3};
Field[1] = MathEval;
Field[1].F = "Min(0.7, 0.14 + 0.16 * Abs(Sqrt((x - 4)^2 + y^2) - 1.5))";
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
